"""A whole run on this machine, from a scenario to a finished run folder."""

import os
import socket
import time
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from deploy.estimate import check_fit, count_auctions, estimate
from deploy.folders import ETC_FOLDER, collect, folder_names, prepare, split
from deploy.in_process import run_in_folder
from deploy.launcher import Progress, launch, plan_workers
from deploy.scenario import Scenario
from deploy.scenario.strategies import check_travels, objects_of
from etc_server.service.config import MARKET_FILE
from protocol.settings.address import Address
from protocol.terms import ETC, Rules

PATIENCE = 7 * 24 * 3600.0
"""The longest deadline that a market may have."""


def fresh_folder(scenario: Scenario) -> Path:
    """Make a new folder under `runs/`, named by the scenario and the time, and return it."""
    name = scenario.rules.name.lower().replace(" ", "-")
    stem = f"{folder_names([name])[name]}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in count(1):
        out = Path("runs", stem if number == 1 else f"{stem}-{number}")
        try:
            out.mkdir(parents=True)
            break
        except FileExistsError:
            if not Path("runs").is_dir():
                raise
    return out


def run_locally(
    scenario: Scenario,
    out: Path,
    *,
    in_process: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress = lambda stage: None,
) -> dict[str, int]:
    """Run a scenario into the folder `out`, and return each party's process id by its name."""
    scenario.check_ends()
    if not in_process:
        check_travels(scenario)
    names = [participant.name for participant in scenario.participants]
    workers = 0 if in_process else plan_workers(len(names), workers)
    needs = estimate(scenario, workers)
    check_fit(needs, out)
    prepare(out, overwrite)
    scenario = with_time_for(scenario, workers)
    # Where the ETC can inherit this socket, nothing can take the port before it is used.
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as listener:
        address = Address(*listener.getsockname())
        files = split(scenario, out, address, address, keeps_frames=not needs.keeps_sums)
        if in_process:
            run_in_folder(out, files, progress, objects_of(scenario))
            pids = dict.fromkeys([ETC, *names], os.getpid())
        else:
            by_file = launch(out, in_turn(scenario, files), listener, workers, progress)
            parties = zip([ETC, *names], [out / ETC_FOLDER / MARKET_FILE, *files], strict=True)
            pids = {name: by_file[file] for name, file in parties}
    collect(out)
    return pids


def in_turn(scenario: Scenario, files: list[Path]) -> list[Path]:
    """Order the agents' files so that workers get like shares, as a round waits for the slowest."""
    work = [(len(each.blind_keys), len(each.devices)) for each in scenario.participants]
    return [files[k] for k in sorted(range(len(files)), key=work.__getitem__, reverse=True)]


def with_time_for(scenario: Scenario, workers: int) -> Scenario:
    """Return the scenario with deadlines that are long enough for this machine.

    The default deadlines suit a machine each. A large market on one needs longer.

    An agent that hears nothing for a quarter of `bid_timeout` asks again, which only adds work. So
    that much must cover the longest round, on a machine that is busy too.
    """
    rules = scenario.rules
    auction = estimate(scenario, workers).seconds / count_auctions(rules)
    factor = max(len(scenario.participants) / 1000, 4 * auction / Rules.bid_timeout, 1.0)
    longer: dict[str, Any] = {
        key: min(round(factor, 1) * getattr(rules, key), PATIENCE)
        for key in ("join_timeout", "bid_timeout")
        if getattr(rules, key) == getattr(Rules, key)
    }
    return replace(scenario, rules=replace(rules, **longer))
