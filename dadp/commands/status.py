"""`dadp status`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from dadp.commands.options import file_in
from dadp.commands.terminal import print_json, say, show
from dadp.report.tables import Table, figure, periods_text
from dadp_io.errors import InputError
from dadp_io.host.files import is_running
from etc_server.ledger import LEDGER_FILE
from etc_server.ledger.tail import read_ledger_tail
from etc_server.service.config import MARKET_FILE, MarketConfig, load_market
from etc_server.service.roster import ROSTER_FILE, load_roster
from etc_server.service.status import FORMAT, read_status
from protocol.terms import OPEN_ENDED, Rules

LAST_WARNINGS = 3


def status(args: Namespace) -> int:
    """Show whether the ETC runs, its period, its last prices and alarms, and who is connected."""
    config = load_market(file_in(args.market, MARKET_FILE))
    state = _state(config)
    if args.json:
        print_json(state)
        return 0
    where = f"running on {config.listen}" if state["running"] else "not running"
    say(f"{config.rules.name}: the ETC is {where}.")
    say(_period_text(config.rules, state["period"]))
    prices = [f"{carrier} {figure(price, 4)}" for carrier, price in state["last_prices"].items()]
    say(f"Last prices: {', '.join(prices) or 'none'}")
    _say_troubles(state)
    say()
    rows = [
        [
            each["name"],
            each["role"].upper(),
            "yes" if each["connected"] else "no",
            each["fingerprint"],
        ]
        for each in state["agents"]
    ]
    show(Table("Roster", ("Agent", "Role", "Connected", "Fingerprint"), rows, 4))
    return 0


def _state(config: MarketConfig) -> dict[str, Any]:
    """Return the ETC's state, as `--json` prints it."""
    running, last = is_running(config.folder), read_status(config.folder) or {}
    connected = set(last.get("connected", ()) if running else ())
    agents = [
        {
            "name": card.name,
            "role": card.role,
            "connected": card.name in connected,
            "fingerprint": card.fingerprint,
        }
        for card in load_roster(config.folder / ROSTER_FILE)
    ]
    periods, settled = config.rules.periods, last.get("settled", 0)
    state = {
        "format": FORMAT,
        "running": running,
        "period": settled + 1 if settled < periods else None,
        "settled": settled,
        "periods": None if periods == OPEN_ENDED else periods,
        "last_prices": last.get("last_prices", {}),
        "lost": last.get("lost"),
        "left_out": last.get("left_out", {}),
        "price_at_cap": last.get("price_at_cap", {}),
        "warnings": [each["text"] for each in last.get("warnings", ())],
    }
    if skipped := _skipped(config.folder):
        state["skipped"] = skipped
    return state | {"agents": agents}


def _skipped(folder: Path) -> dict[str, list[int]]:
    """Return the latest skipped periods by cause. A damaged ledger only gets a warning."""
    found: dict[str, list[int]] = {}
    try:
        for period, cause in read_ledger_tail(folder / LEDGER_FILE).skipped.items():
            found.setdefault(cause, []).append(period)
    except InputError as error:
        say(str(error), "yellow", stderr=True)
    return found


def _period_text(rules: Rules, period: int | None) -> str:
    if not period:
        return (
            f"All {rules.periods} periods are {'settled or skipped' if rules.live else 'settled'}."
        )
    text = f"Period {period}"
    if rules.periods != OPEN_ENDED:
        text += f" of {rules.periods}"
    if begins := rules.local_start(period):
        text += f", which begins at {begins}"
    return f"{text}."


def _say_troubles(state: dict[str, Any]) -> None:
    lost, alarms = state["lost"], state["price_at_cap"].values()
    if lost:
        say(f"{lost[0].upper()}{lost[1:]}.", "red")
    for cause, periods in state.get("skipped", {}).items():
        style = "red" if state["settled"] in periods else "yellow"
        say(f"Skipped {periods_text(periods)}, as {cause}.", style)
    for cause in alarms:
        say(f"Alarm: {cause}.", "bold red")
    unsaid = [text for text in state["warnings"] if text not in (lost, *alarms)]
    for text in unsaid[-LAST_WARNINGS:]:
        say(f"It has warned: {text}", "yellow")
    for name, why in state["left_out"].items():
        say(f"{name} was left out of the last auction: {why}.", "yellow")
