"""The run folder: a scenario split so that each party holds only what is its own."""

import csv
import hashlib
import re
import shutil
from collections import Counter
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import tomli_w

from agents.account import STATE_FILE, read_state
from agents.account.billing import make_bill
from agents.blind.peers import SMALLEST_GROUP
from agents.custom import STRATEGY_FILE, StrategyFile
from agents.inputs import config as agent_config
from agents.inputs.entry import entry_table
from agents.participant import Participant
from dadp_io.errors import InputError
from dadp_io.host.files import csv_text, is_running, replacing
from deploy.scenario import Scenario
from deploy.scenario.assembly import GRID_FILE
from etc_server.ledger import read_ledger
from etc_server.service import config as market_config
from etc_server.service.result_file import RESULT_FILE
from etc_server.service.roster import ROSTER_FILE, Admission, save_roster
from protocol.flow import Party
from protocol.keys import CARD_FILE, KEYS_FILE, Card, Keys
from protocol.results import Trade, trade_rows
from protocol.retailer import Retailer
from protocol.retention import KEEP_KEY
from protocol.settings.address import Address
from protocol.settings.rules import rules_table
from protocol.terms import ETC, Rules

ETC_FOLDER, AGENTS_FOLDER, BILLS_FOLDER = "etc", "agents", "bills"
TRADES_FILE, REPORT_FILE, COMPOSE_FILE = "trades.csv", "report.html", "compose.yaml"
_OURS = (
    *(ETC_FOLDER, AGENTS_FOLDER, BILLS_FOLDER),
    *(RESULT_FILE, TRADES_FILE, REPORT_FILE, COMPOSE_FILE, ROSTER_FILE),
)
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def folder_names(names: Iterable[str]) -> dict[str, str]:
    """Return a folder's name for each name, which is safe and distinct on any system."""
    folders: dict[str, str] = {}
    taken: set[str] = set()
    for name in names:
        folder = re.sub(r"[^A-Za-z0-9_. -]+", "_", name)[:60].strip(" .").lstrip("-")
        if folder != name or folder.lower() in taken or _RESERVED.fullmatch(folder):
            stem = re.sub(r"[ ._]+", "_", folder).strip("_") or "agent"
            folder = f"{stem}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
        taken.add(folder.lower())
        folders[name] = folder
    return folders


def prepare(out: Path, overwrite: bool) -> None:
    """Make the folder. Only an earlier run is ever removed from it, and only when asked."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file. Give --out a folder.")
    found = [out / name for name in _OURS if (out / name).exists() or (out / name).is_symlink()]
    if found and not (out / ETC_FOLDER / market_config.MARKET_FILE).exists():
        raise InputError(f"{out}: it holds {found[0].name}, but no run. Choose another --out.")
    if found and not overwrite:
        raise InputError(
            f"{out}: it holds an earlier run. Choose another --out, or pass --overwrite."
        )
    if found and is_running(out / ETC_FOLDER):
        raise InputError(f"{out}: its ETC is still running. Stop it first.")
    try:
        for path in found:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
        (out / ETC_FOLDER).mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}. Choose another --out.") from None


def split(
    scenario: Scenario,
    out: Path,
    address: Address,
    listen: Address,
    deployed: bool = False,
    keeps_frames: bool = True,
) -> list[Path]:
    """Write every party's folder into a prepared one, and return the agents' files.

    Deployed, or without `keeps_frames`, a blind market logs digests and sums of masked frames.
    """
    rules, etc = scenario.rules, out / ETC_FOLDER
    keeps_sums = rules.algorithm == "blind" and (deployed or not keeps_frames)
    _write_market(scenario, etc, listen, deployed, keeps_sums)
    etc_card = make_identity(etc, ETC, "etc")
    guards = _guards(scenario, deployed)
    folders, cards, files = folder_names(p.name for p in scenario.participants), [], []
    for participant in scenario.participants:
        folder = out / AGENTS_FOLDER / folders[participant.name]
        folder.mkdir(parents=True, mode=0o700)
        card = make_identity(folder, participant.name, participant.role)
        cards.append(Admission(card, scenario.nodes.get(participant.name)))
        etc_card.save(folder / agent_config.ETC_CARD_FILE)
        _copy_code(participant, folder)
        table = {
            "format": agent_config.FORMAT,
            "name": participant.name,
            "role": participant.role,
            "address": str(address),
            "publish_bids": scenario.allows.get(participant.name, rules.publish_bids),
        }
        if rules.unit != Rules.unit:
            table["unit"] = rules.unit
        if rules.algorithm == "blind":
            table |= guards[rules.group_of(scenario.nodes.get(participant.name))]
        if keeps_sums:
            table["log_masked"] = "digests"
        files.append(folder / agent_config.AGENT_FILE)
        _write_toml(files[-1], table | _log_cap(scenario) | entry_table(participant))
    save_roster(etc / ROSTER_FILE, cards)
    if rules.operator == "checked":
        save_roster(out / ROSTER_FILE, cards)
        if deployed:
            for file in files:
                shutil.copyfile(out / ROSTER_FILE, file.with_name(ROSTER_FILE))
    return files


def _write_market(
    scenario: Scenario, etc: Path, listen: Address, deployed: bool, keeps_sums: bool
) -> None:
    """Write the ETC's `market.toml`, with any series of the tariff and any grid beside it."""
    rules = scenario.rules
    market: dict[str, Any] = {"format": market_config.FORMAT, "listen": str(listen)}
    if keeps_sums:
        market["log_masked"] = "sums"
    market |= _log_cap(scenario) | rules_table(rules)
    if rules.retailer and deployed:
        market["retailer"] |= _copy_series(rules.retailer, etc)
    _write_toml(etc / market_config.MARKET_FILE, market)
    if scenario.grid:
        (etc / GRID_FILE).write_text(scenario.grid, encoding="utf-8")


def _log_cap(scenario: Scenario) -> dict[str, float]:
    return {KEEP_KEY: scenario.log_keep_megabytes} if scenario.log_keep_megabytes else {}


def _copy_code(participant: Participant, folder: Path) -> None:
    """Put the files of an agent's custom curves and of its strategy into its folder."""
    for key, (_, spec) in participant.all_curves.items():
        if spec.custom:
            shutil.copyfile(spec.custom.path, folder / f"{key}_curve.py")
    if isinstance(participant.strategy, StrategyFile):
        shutil.copyfile(participant.strategy.path, folder / STRATEGY_FILE)


def _copy_series(retailer: Retailer, etc: Path) -> dict[str, Any]:
    """Put the tariff's files into the ETC's folder, where its operator keeps them up to date."""
    tables, copies = {}, dict[Path, str]()
    for name, table in retailer.series.items():
        source = Path(table["file"])
        copy = copies.setdefault(source, f"retailer_{name}{source.suffix}")
        shutil.copyfile(source, etc / copy)
        tables[name] = {**table, "file": copy}
    return tables


def _guards(scenario: Scenario, deployed: bool) -> dict[str, dict[str, Any]]:
    """Return for each group of a blind market the keys by which its agents guard their privacy.

    A local run's agents have no secrets from their author. Deployed with sealed awards, they
    accept the usual group, unless that would stop them trading as soon as two are away.
    """
    rules, found = scenario.rules, {}
    groups = (rules.group_of(scenario.nodes.get(each.name)) for each in scenario.participants)
    for group, size in Counter(groups).items():
        least = min(size - 2, SMALLEST_GROUP) if deployed and rules.awards == "sealed" else 1
        sealed = {"awards": "sealed"} if rules.awards == "sealed" else {}
        found[group] = sealed | {"group": max(least, 1)}
        if rules.operator == "checked":  # the agents of a local run share one roster
            roster = ROSTER_FILE if deployed else f"../../{ROSTER_FILE}"
            found[group] |= {"operator": "checked", "roster": roster}
    return found


def make_identity(folder: Path, name: str, role: Party, passphrase: str = "") -> Card:
    """Write new keys and their public card into a party's folder, and return the card."""
    keys = Keys.generate()
    keys.save(folder / KEYS_FILE, passphrase)
    card = keys.card(name, role)
    card.save(folder / CARD_FILE)
    return card


def _write_toml(path: Path, table: dict[str, Any]) -> None:
    path.write_text(tomli_w.dumps(table), encoding="utf-8")


def _write_bills(out: Path) -> None:
    (out / BILLS_FOLDER).mkdir(exist_ok=True)
    for folder in (out / AGENTS_FOLDER).iterdir():
        if any(entry["award"] for entry, _ in read_state(folder / STATE_FILE)):
            make_bill(folder).save(out / BILLS_FOLDER / f"{folder.name}.json")


def collect(out: Path) -> None:
    """Put the result, the trades and any bills at the top of a finished run's folder."""
    etc = out / ETC_FOLDER
    rules = market_config.load_market(etc / market_config.MARKET_FILE).rules
    if rules.awards == "sealed":
        _write_bills(out)
    shutil.copyfile(etc / RESULT_FILE, out / RESULT_FILE)
    columns = [
        "period",
        "carrier",
        *[field.name for field in fields(Trade)][:-1],
        "price",
        "status",
    ]
    if rules.all_lines:
        columns.append("node")
    with (
        read_ledger(etc) as ledger,
        replacing(out / TRADES_FILE) as file,
    ):
        writer = csv.DictWriter(file, columns, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(
            row | {key: csv_text(row[key]) for key in ("name", "node") if row.get(key)}
            for row in trade_rows(ledger.results())
        )
