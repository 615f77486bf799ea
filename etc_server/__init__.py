"""What runs at the ETC: clearing, settlement, the roster, the ledger and the server."""
