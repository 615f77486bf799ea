"""What runs at the ETC: clearing, settlement, the roster, the ledger and the server."""

from dadp_io.host.imports import refuse_hidden

refuse_hidden("protocol")

from protocol.aliases import import_on_use  # noqa: E402

import_on_use(__name__)
