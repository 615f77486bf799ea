"""The starter files of a pilot: a live community's ETC, and a household."""

import time
from datetime import datetime
from zoneinfo import ZoneInfo

import tomli_w

from dadp_io.errors import InputError
from protocol.settings.address import Address

QUARTER = 900
"""Seconds."""

_MARKET = """\
# A live community. Quantities are kWh in a quarter of an hour, and prices are per kWh.
format = 1
name = "community"
listen = "{address}"  # an address or name of this machine; "*:PORT" is all of them
unit = "kWh"
currency = "EUR"

# Put your retailer's prices here. Each may be a series:
# {{ file = "prices.csv", column = "price" }}.
retailer = {{ price = 0.30, feed_in = 0.07 }}

# Invoices cover every period from `start` on. Once the ETC has run, leave these three as they are.
start = "{start}"
timezone = "{zone}"
period_hours = 0.25

periods = "open"
live = true  # no period is settled once it has begun
gate_closure = 300  # seconds before a period begins
horizon = 1
lookahead = 95  # each auction plans a day, and settles its first period

awards = "sealed"
operator = "checked"  # agents make sure that it tells a whole group the same
log_masked = "sums"
log_keep_megabytes = 4000
"""
_HOUSEHOLD = """\
# This file stays on this machine. Quantities are kWh in a quarter of an hour, a battery's `power`
# is in kW, and prices are per kWh.
format = 1
{name}role = "la"
address = "{address}"  # the ETC's
unit = "kWh"
awards = "sealed"
operator = "checked"  # you trade only where the ETC cannot single you out unnoticed
roster = "roster.json"  # a copy of the ETC's
log_masked = "digests"
log_keep_megabytes = 500

# The figures below are examples. Put your own in their place, and remove what you do not have.
# A forecast in kW is a series with scale = 0.25, as for the roof here.
power = {{ min = 0.1, max = 0.1 }}
# generation = {{ n = 0, max = {{ file = "sun.csv", column = "kW", scale = 0.25 }} }}
battery = {{ capacity = 8, power = 4, start = 0, end = 0, charge_efficiency = 0.95, \
discharge_efficiency = 0.95, wear = 0.02 }}
"""


def market_text(address: Address, timezone: str) -> str:
    """Return the rules of a market that starts with the next quarter of an hour but one."""
    try:
        zone = ZoneInfo(timezone)
    except (ValueError, LookupError, OSError):
        raise InputError(f"--timezone is {timezone!r}. Name one such as Europe/Berlin.") from None
    start = datetime.fromtimestamp((time.time() // QUARTER + 2) * QUARTER, zone)
    return _MARKET.format(address=address, start=start.isoformat(" ", "minutes"), zone=zone.key)


def household_text(name: str, address: Address) -> str:
    """Return the starter `agent.toml` of a household with a battery."""
    return _HOUSEHOLD.format(name=tomli_w.dumps({"name": name}), address=address)
