"""`market.toml`: the rules, and where the ETC listens. Its other files lie beside it."""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.host.files import check_format, read_toml
from etc_server.grid.case_lines import add_case_lines
from protocol.log import ROTATE_MEGABYTES
from protocol.recording import Keeping
from protocol.retailer import Retailer
from protocol.retention import KEEP_KEY, read_cap
from protocol.settings.address import Address, read_address
from protocol.settings.reactive import read_reactive_series
from protocol.settings.rules import RULE_KEYS, read_rules, with_retailer
from protocol.terms import MAX_PERIODS, Rules

FORMAT = 1
MARKET_FILE = "market.toml"


@dataclass(frozen=True)
class MarketConfig:
    """All that an ETC is started with."""

    folder: Path
    rules: Rules
    listen: Address
    log_megabytes: float
    log_masked: Keeping = "frames"
    buses: tuple[str, ...] = ()
    """Of the case that `network` names."""
    notes: tuple[str, ...] = ()
    accept_loss: bool = False
    """Whether it goes on after a restore with what it can get back. No file sets this."""
    log_keep_megabytes: float | None = None
    bills: tuple[Path, ...] = ()
    """Whose awards it takes back after a restore. No file sets this."""


def load_market(path: Path, overrides: dict[str, Any] | None = None) -> MarketConfig:
    """Read `market.toml`, with `overrides` in place of its keys, or raise InputError."""
    if not path.exists() and path.with_name("agent.toml").exists():
        raise InputError(f"{path.parent}: this is an agent's folder. Name the ETC's.")
    table = read_toml(path) | (overrides or {})
    check_format(path, table.get("format", FORMAT), FORMAT)
    fields = Fields(table, str(path))
    if "la" in fields or "esp" in fields:
        fields.fault(None, "this is a scenario, which no ETC may see. Split it with `dadp init`.")
        fields.check()
    if "role" in fields:
        raise InputError(f"{path}: this is an agent's file. Run it with `dadp agent`.")
    fields.only(
        (*RULE_KEYS, "format", "listen", "log_megabytes", KEEP_KEY, "log_masked", "network")
    )
    notes: list[str] = []
    buses = add_case_lines(fields, path.parent, notes)
    megabytes = fields.number("log_megabytes", ROTATE_MEGABYTES, 0.001)
    masked = fields.choice("log_masked", "frames", get_args(Keeping))
    read_reactive_series(fields, path.parent, notes, _period_now)
    rules = read_rules(fields)
    config = MarketConfig(
        path.parent,
        with_retailer(fields, rules, path.parent, notes, _period_now(rules)),
        read_address(fields, "listen"),
        megabytes,
        masked,
        tuple(buses),
        tuple(notes),
        log_keep_megabytes=read_cap(fields),
    )
    fields.check()
    return config


def _period_now(rules: Rules) -> int:
    if rules.start is None:
        return 1
    hours = (time.time() - rules.start.timestamp()) / 3600
    return min(max(math.ceil(hours / rules.period_hours), 1), rules.periods, MAX_PERIODS)


def reread_retailer(
    config: MarketConfig, period: int, notes: list[str], sources: set[Path]
) -> Retailer:
    """Read a running market's tariff again, for the periods from this one on. The files that it
    names are added to `sources`."""
    path, rules = config.folder / MARKET_FILE, config.rules
    fields = Fields(read_toml(path), str(path))
    retailer = with_retailer(fields, rules, config.folder, notes, period, sources).retailer
    fields.check()
    if "retailer" not in fields or not retailer or not rules.retailer:
        raise InputError(f"{path}: `retailer` is gone. To trade without it, restart the ETC.")
    if retailer.node != rules.retailer.node:
        raise InputError(f"{path}: the retailer's `node` has changed. Restart the ETC for that.")
    return retailer
