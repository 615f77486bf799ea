"""The rolling village on its first day and after a year, which repeats one real auction's records.

Each step is timed in a process of its own, without the time that Python takes to load.
"""

import contextlib
import json
import multiprocessing
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from agents.account import STATE_FILE, read_state
from agents.house.measurements import report
from agents.inputs.config import AGENT_FILE, load_agent
from agents.service.agent_folder import open_agent
from dadp.bench.processes import disk_megabytes, peak_megabytes, shows_memory
from dadp.bench.rounds import Row
from dadp.importers.loading import EXAMPLES, build_scenario
from dadp.serve.hosts import Hosts
from dadp.serve.watch import Watch
from dadp.serve.web import make_app
from dadp_io.errors import RunError
from dadp_io.host.files import read_toml
from deploy.folders import ETC_FOLDER, prepare, split
from deploy.in_process import run_in_folder
from deploy.launcher import Stage
from etc_server.auction import Conclusion, Settled
from etc_server.ledger import LEDGER_FILE, Ledger
from etc_server.ledger.tail import read_ledger_tail
from etc_server.service.config import MARKET_FILE, load_market
from etc_server.service.etc_folder import open_etc
from etc_server.service.result_file import RESULT_FILE
from etc_server.service.roster import ROSTER_FILE, load_roster
from etc_server.service.status import read_status
from protocol.settings.address import Address

DAY = 96


class _Enough(Exception):
    """The first auction is settled, and its awards have arrived."""


def _repeating(value: Any) -> Any:
    if isinstance(value, list):
        return [_repeating(each) for each in value]
    if not isinstance(value, dict):
        return value
    inner = {key: _repeating(each) for key, each in value.items()}
    return inner | {"beyond": "repeat"} if "file" in value else inner


def _hold_first_auction(out: Path, quick: bool) -> Path:
    """Return the folder of a household with a battery."""
    table = _repeating(read_toml(EXAMPLES / "village.toml"))
    table |= {"periods": "open", "horizon": 1, "lookahead": 3 if quick else DAY - 1}
    if quick:
        table = {k: v for k, v in table.items() if k not in ("line", "zone", "voltage")}
        table["la"] = table["la"][:3]
    entry = {key: value for key, value in table["la"][0].items() if key != "node"}
    if quick:
        table["la"] = [{k: v for k, v in each.items() if k != "node"} for each in table["la"]]
    prepare(out, overwrite=False)
    unused = Address("127.0.0.1", 7411)
    files = split(build_scenario(table, "aged", EXAMPLES), out, unused, unused, deployed=True)
    shutil.copy(EXAMPLES / "village.csv", files[0].parent)
    files[0].write_text(tomli_w.dumps(read_toml(files[0]) | entry), "utf-8")

    def stop_after_one(stage: Stage) -> None:
        if stage.settled and stage.round:
            raise _Enough

    with contextlib.suppress(_Enough):
        run_in_folder(out, files, stop_after_one)
    return files[0].parent


def _age_ledger(etc: Path, last: int) -> None:
    with contextlib.closing(Ledger(etc / LEDGER_FILE)) as ledger:
        real = next(ledger.results())
        awards = {name: ledger.awards_after(name, 0, 1)[0] for name in ledger.awarded_names()}
        settled = [Settled(market, [], real.retailer) for market in real.markets]
        for period in range(ledger.last_period() + 1, last + 1):
            again = replace(real, period=period, first_period=period)
            ledger.store([again], Conclusion([settled], {}, {}, {}), awards)


def _age_account(home: Path, last: int) -> None:
    real, *later = (entry for entry, _ in read_state(home / STATE_FILE) if entry["award"])
    with (home / STATE_FILE).open("a", encoding="utf-8") as file:
        for period in range(len(later) + 2, last + 1):
            rows = [{**row, "period": period} for row in real["rows"]]
            own = {"period": period, "through": period, "rows": rows}
            file.write(json.dumps({**real, **own, "readings": {period: real["readings"]["1"]}}))
            file.write("\n")


def _start_and_stop(etc: Path) -> dict[str, float]:
    began = time.perf_counter()
    with open_etc(load_market(etc / MARKET_FILE), lambda result: None):
        started = time.perf_counter()
    return {"the ETC's start": started - began, "its stop": time.perf_counter() - started}


def _status(etc: Path) -> dict[str, float]:
    began = time.perf_counter()
    load_market(etc / MARKET_FILE)
    read_status(etc)
    load_roster(etc / ROSTER_FILE)
    read_ledger_tail(etc / LEDGER_FILE)
    return {"what `dadp status` reads": time.perf_counter() - began}


def _page(folder: Path) -> dict[str, float]:
    began, whose = time.perf_counter(), "the ETC's" if folder.name == ETC_FOLDER else "an agent's"
    app = make_app(Watch(folder), Hosts(Address("127.0.0.1", 7480), []))
    status = app.test_client().get("/").status_code
    if status != 200:
        raise RunError(f"{whose} page answered with status {status}.")
    return {f"{whose} page": time.perf_counter() - began}


def _restart_and_measure(home: Path) -> dict[str, float]:
    began = time.perf_counter()
    with open_agent(load_agent(home / AGENT_FILE)) as bidder:
        started, account, setting = time.perf_counter(), bidder.account, bidder.setting
        report(home, {"battery": "54%"}, None)
        if setting is None:
            raise RunError("the agent has forgotten its market.")
        own, new = bidder.gauges.untaken(bidder.participant, setting, False)
        if not new:
            raise RunError("the agent has not taken up its measurement.")
        account.reconcile(own, account.market, setting, new)
        measured = time.perf_counter()
    return {"an agent's restart": started - began, "a measurement": measured - started}


_Step = Callable[[Path], dict[str, float]]


def _with_memory(step: _Step, folder: Path) -> dict[str, tuple[float, float | None]]:
    return {
        name: (seconds, peak_megabytes("self") if shows_memory() else None)
        for name, seconds in step(folder).items()
    }


def _apart(step: _Step, folder: Path) -> dict[str, tuple[float, float | None]]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_with_memory, step, folder).result()


def aged(quick: bool) -> Iterator[Row]:
    """Yield a row for each step, with its time and memory on day one and after a year."""
    rows: dict[str, Row] = {}
    with tempfile.TemporaryDirectory() as scratch:
        home, etc = _hold_first_auction(Path(scratch), quick), Path(scratch, ETC_FOLDER)
        steps = [(_start_and_stop, etc), (_status, etc), (_page, etc)]
        steps += [(_restart_and_measure, home), (_page, home)]
        for age, periods in (("day one", DAY), ("aged", (3 if quick else 365) * DAY)):
            # As in a market that has run, only the last auction is new to the other files.
            _age_ledger(etc, periods - 1)
            _age_account(home, periods - 1)
            _start_and_stop(etc)
            with open_agent(load_agent(home / AGENT_FILE)):
                _age_ledger(etc, periods)
            _age_account(home, periods)
            found = {name: x for step, folder in steps for name, x in _apart(step, folder).items()}
            sizes = {name: disk_megabytes(etc, name) for name in (LEDGER_FILE, RESULT_FILE)}
            sizes["an agent's account"] = disk_megabytes(home, "state*")
            for name, (seconds, megabytes) in [
                *found.items(),
                *((f"disk: {name}", (None, size)) for name, size in sizes.items()),
            ]:
                row = rows.setdefault(name, {"step": name})
                row |= {f"{age}, s": seconds, f"{age}, MB": megabytes}
    yield from rows.values()
