"""`dadp serve`."""

import select
from argparse import Namespace

from dadp.serve.hosts import Hosts, listening_address
from dadp.serve.watch import Watch
from dadp.serve.web import make_app, start_server
from dadp_io.host.shutdown import Shutdown


def serve(args: Namespace) -> int:
    """Serve a party's live page and metrics until stopped, and print their URL."""
    shutdown = Shutdown(args.lifeline)
    address = listening_address(args.listen, args.port)
    app = make_app(Watch(args.folder), Hosts(address, args.allow_host))
    print(start_server(app, address), flush=True)
    select.select(shutdown.descriptors, [], [])
    return 0
