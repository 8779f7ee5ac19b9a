"""Work that is run from the host: sweeps, multistart and the study of Hessians."""
