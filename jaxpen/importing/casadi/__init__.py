"""CasADi's SX and MX expressions. A matrix is the nodes of its nonzeros, column by column."""
