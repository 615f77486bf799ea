"""What runs at the ETC: clearing, settlement, the roster, the ledger and the server.

service/                the process: its folder, sockets, roster file and status
coordinator             the state machine that takes the market from one auction to the next
membership, sessions    who is on the roster, and who is connected
sitting                 one auction from its opening to its awards
auction, algorithms     what the coordinator knows of an auction, and which kind it opens
paper/, blind/          the two markets
grid/                   the network: its equations, its zones, and MATPOWER's case files
payments, retail        rounding payments, and telling agents the retailer's tariff
ledger/                 the record of all that is settled
"""

from dadp_io.host.imports import refuse_hidden

refuse_hidden("protocol")

from protocol.aliases import import_on_use  # noqa: E402

import_on_use(__name__)
