"""What the commands share: processes, timing, scoring and printing."""
