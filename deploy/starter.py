"""A new party's folder: its keys, its card, and a commented file to start from."""

from pathlib import Path

import tomli_w

from agents.inputs.config import AGENT_FILE
from dadp_io.errors import InputError
from deploy.folders import make_identity
from etc_server.service.config import MARKET_FILE
from etc_server.service.roster import ROSTER_FILE, save_roster
from protocol.flow import Party
from protocol.keys import KEYS_FILE, Card
from protocol.settings.address import Address
from protocol.settings.names import name_fault

_MARKET = """\
# The market's rules. Quantities are MWh per period, and prices are money per MWh.
format = 1
name = "market"
listen = "{address}"  # an address or name of this machine; "*:PORT" is all of them

periods = 24  # on the clock, "open" has no last period
period_hours = 1.0
price_cap = 10000
price_floor = -500
settlement = "balanced"  # or "paper", which leaves the ETC a deficit
publish_bids = "none"  # "final" and "every-round" give away the agents' curves

# For a blind market, in which the ETC sees only sums and agents can have stores and ramps:
# algorithm = "blind"
# horizon = 24  # periods that are cleared together
{awards}
# unit = "kWh"  # for households; then set the two price bounds per kWh
log_masked = "sums"  # "frames" logs each masked frame whole, which takes far more disk

join_timeout = 60  # seconds that the first auction waits for everyone
bid_timeout = 10  # seconds for each bid

# Without a start, the auctions run back to back. To hold them on the clock:
# start = "2030-01-07 00:00"
# timezone = "Europe/Berlin"
# gate_closure = 900  # seconds before a period begins
"""
_AGENT = """\
# This file stays on this machine. Quantities are MWh per period, and prices are money per MWh.
# Any number of a curve may be a list with one value per period, or a column of a file:
# {{ file = "load.csv", column = "load" }}
format = 1
{name}role = "{role}"
address = "{address}"  # the ETC's
publish_bids = "none"  # the loosest policy that you accept
{awards}
# unit = "MWh"  # or "kWh"; it trades in no market that has another
# group = 3  # in a blind market, the fewest agents that you will be summed among
log_masked = "digests"  # "frames" logs each masked frame whole, which takes far more disk
# periods = [1, 2]  # when you trade; default always

# The figures below are examples. Put your own in their place.
"""
_CURVES = {
    "la": """\
power = { alpha = 120, beta = 2, min = 5, max = 30 }  # value: alpha·d − beta·d²
# heat = { alpha = 70, beta = 1.5 }
# battery = { capacity = 8, power = 2 }  # in a blind market
# heat_pump = { cop = 3, max = 2 }  # max: MWh of power
# [building]
# resistance = 2.0  # °C/MW
# capacitance = 1.5  # MWh/°C
# t_min = 18
# t_max = 24
# t_start = 21
# outdoor = -3
""",
    "esp": """\
power = { m = 0.5, n = 20, min = 0, max = 40 }  # cost: m·s² + n·s
# heat = { steps = [[10, 18.0], [15, 26.5]] }  # blocks of [MWh, price]
""",
}


def enrol(
    folder: Path,
    name: str,
    role: Party,
    address: Address,
    passphrase: str,
    awards: str | None = None,
    text: str | None = None,
) -> tuple[Card, Path]:
    """Make a party's keys and starter file, and return its card and that file's path.

    A file that exists already is left as it is. `text` replaces the usual content.
    """
    if role != "etc" and (problem := name_fault(name)):
        raise InputError(f"--name {problem}")
    if (folder / KEYS_FILE).exists():
        raise InputError(
            f"{folder}: it has keys already, and they are never replaced. Choose a new folder."
        )
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    card = make_identity(folder, name, role, passphrase)
    line = f'awards = "{awards}"' if awards else '# awards = "sealed"'
    comment = "" if awards == "sealed" else "# "
    checked = f'{comment}operator = "checked"'
    if role == "etc":
        line += f"\n{checked}  # agents make sure that it tells a whole group the same"
        starter, usual = folder / MARKET_FILE, _MARKET.format(address=address, awards=line)
        if not (folder / ROSTER_FILE).exists():
            save_roster(folder / ROSTER_FILE, [])
    else:
        line += "  # the loosest that you accept; left out, those of your last award"
        line += f"\n{checked}  # you trade only where the ETC cannot single you out unnoticed"
        line += f'\n{comment}roster = "{ROSTER_FILE}"  # a copy of the ETC\'s, which that needs'
        named = tomli_w.dumps({"name": name})
        usual = _AGENT.format(name=named, role=role, address=address, awards=line)
        starter, usual = folder / AGENT_FILE, usual + _CURVES[role]
        if (text or awards == "sealed") and not (folder / ROSTER_FILE).exists():
            save_roster(folder / ROSTER_FILE, [card])  # until the ETC's takes its place
    if not starter.exists():
        starter.touch(0o600)
        starter.write_text(text or usual, encoding="utf-8")
    return card, starter
