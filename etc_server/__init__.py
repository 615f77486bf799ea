"""What runs at the ETC: clearing, settlement, the roster, the ledger and the server."""

import protocol.aliases  # noqa: F401
