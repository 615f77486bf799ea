"""`dadp etc`."""

from argparse import Namespace
from dataclasses import replace

from dadp.commands.options import file_in, rule_overrides
from dadp_io.errors import RunError
from dadp_io.host.shutdown import Shutdown
from etc_server.service.config import MARKET_FILE, load_market
from etc_server.service.server import serve


def etc(args: Namespace) -> int:
    """Run the ETC until the market ends or it is stopped, and fail if an auction was lost."""
    shutdown = Shutdown(args.lifeline)
    config = load_market(file_in(args.market, MARKET_FILE), rule_overrides(args))
    config = replace(config, accept_loss=args.accept_loss, bills=tuple(args.bill))
    if failed := serve(config, shutdown, args.listen_fd, args.stay):
        first = f"first period {failed[0].period}: {failed[0].lost}"
        raise RunError(f"{len(failed)} of the periods did not converge, {first}.")
    return 0
