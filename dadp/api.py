"""The Python API. Rows are flat dicts, so a list of them goes straight into a data frame."""

import inspect
import tempfile
import traceback
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any, SupportsFloat

from agents.account.billing import make_bill
from agents.house import measurements
from dadp import bills
from dadp.arguments import Place, as_bill_files, as_path, as_periods, as_toml
from dadp.audit import run as auditing
from dadp.audit.findings import Audit
from dadp.bills import Verification
from dadp.importers.imported import tool_of
from dadp.importers.loading import Model, build_scenario, example_path, load_scenario
from dadp.invoices import folder as invoice_folder
from dadp.invoices import settling
from dadp.invoices.settling import Invoices
from dadp.report.page import write_report
from dadp.report.plot import write_plot
from dadp.runs import Run, from_folder, from_memory, read_rounds
from dadp.study import compare as comparing
from dadp.study import experiments, misreporting
from dadp.study.compare import Compared
from dadp_io.errors import InputError, RunError
from dadp_io.notes import is_warning
from dadp_io.tables.sheets import Dialect
from deploy import many_runs
from deploy.cluster import run_on_cluster
from deploy.in_process import run_in_memory
from deploy.local import run_locally
from deploy.scenario import Scenario
from deploy.scenario.strategies import Strategies, with_strategies
from protocol.bills import Bill
from protocol.terms import CARRIERS, ROLES, Carrier, Role

__all__ = [
    "Audit",
    "Bill",
    "InputError",
    "Invoices",
    "Run",
    "RunError",
    "Scenario",
    "Verification",
    "measure",
    "misreport",
    "plot",
    "sweep",
]

_CARD = "the path of the ETC's card or folder"
AnyScenario = Scenario | Mapping[str, Any] | Place


def load(path: Place | Model, *, allow_code: bool = False, **settings: Any) -> Scenario:
    """Read a scenario, a table, a MATPOWER case, or a PyPSA or pandapower model or its file.

    Settings are keys of its rules, and for a table `encoding`, `separator`, `decimal` or `sheet`.
    Another tool's list of plants or loads may need `role` ("esp" or "la"), `columns` (such as
    {"max": "p_nom"}) and `fuel_prices` (such as {"gas": 32}). With `network=True` a MATPOWER case
    keeps its lines. `ignore` lists the kinds to go on without, of what a model was refused for.
    `owners` names the column by which a list's or a PyPSA network's plants form one agent.

    An importer's warnings are issued as `UserWarning`, and stand in the scenario's `notes`.
    """
    dialect = Dialect(**{key: settings.pop(key, None) for key in vars(Dialect())})
    source = path if tool_of(path) else as_path(path, "path")
    scenario = load_scenario(source, settings, dialect, allow_code)
    if not isinstance(source, Path) or source.suffix.lower() != ".toml" or scenario.grid:
        _warn_of(scenario)
    return scenario


def _warn_of(scenario: Scenario) -> None:
    """Each warning names the caller's own line, however deep in this file it arises."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next(k for k, frame in enumerate(frames, 1) if frame.f_globals is not globals())
    for note in filter(is_warning, scenario.notes):
        warnings.warn(f"dadp: {note.removeprefix('warning: ')}", stacklevel=level)


def example(name: str = "city", **settings: Any) -> Scenario:
    """Load a bundled example by its name, with any settings as for `load`."""
    return load(example_path(name), **settings)


def build(*, allow_code: bool = False, **keys: Any) -> Scenario:
    """Return a scenario from the keys of its file, with `la` and `esp` as lists of dicts."""
    return _built(keys, allow_code)


def _built(keys: Mapping[str, Any], allow_code: bool = False) -> Scenario:
    scenario = build_scenario(as_toml(keys), "scenario", Path(), allow_code)
    if scenario.grid:
        _warn_of(scenario)
    return scenario


def _loaded(scenario: AnyScenario) -> Scenario:
    if tool_of(scenario):
        return load(scenario)
    if isinstance(scenario, Mapping):
        return _built(scenario)
    if isinstance(scenario, Scenario):
        return scenario
    return load(as_path(scenario, "scenario", "a scenario, a dict of its keys or a path"))


def _folder(value: Run | Place | None, name: str) -> Path:
    folder = value.folder if isinstance(value, Run) else value
    if folder is None:
        raise InputError(
            f'`{name}` names no folder. A run keeps one only with `out`: dadp.run(..., out="run").'
        )
    return as_path(folder, name, "a run or a path")


def run(
    scenario: AnyScenario,
    out: Place | None = None,
    *,
    in_process: bool = True,
    workers: int | None = None,
    overwrite: bool = False,
    cluster: object = None,
    address: str | None = None,
    listen: str | None = None,
    strategies: Strategies | None = None,
) -> Run:
    """Clear a scenario. Give `out` to keep the run folder, which an audit or a report needs.

    With a Dask client, cluster or scheduler's address as `cluster`, the agents run on its workers.
    They reach the ETC at `address`, by default a free port. It may `listen` elsewhere.
    `strategies` has by an agent's name a function of `period` and `past`, which returns the keys
    that replace its own in that auction's bids.
    """
    scenario = with_strategies(_loaded(scenario), strategies)
    if out:
        out = as_path(out, "out")
    if cluster is None and (address or listen):
        raise InputError("`address` and `listen` are for a run on a cluster. Give `cluster` too.")
    if out is None and in_process and cluster is None:
        return from_memory(scenario, run_in_memory(scenario))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(out or scratch)
        how: dict[str, Any] = {"workers": workers, "overwrite": overwrite}
        if cluster is None:
            run_locally(scenario, folder, in_process=in_process, **how)
        else:
            run_on_cluster(scenario, folder, cluster, address=address, listen=listen, **how)
        done = from_folder(scenario, folder)
        return done if out else replace(done, folder=None, _rounds=read_rounds(folder))


def run_many(
    scenarios: Iterable[AnyScenario],
    out: Place | None = None,
    *,
    cluster: object = None,
    workers: int | None = None,
    overwrite: bool = False,
    strategies: Strategies | Sequence[Strategies | None] | None = None,
) -> list[Run]:
    """Clear scenarios side by side on a Dask cluster, or else on `workers` of this machine's cores.

    The runs come back in the scenarios' order. `out` keeps their folders, numbered from 1.
    `strategies` are those of every run, or a list with each run's. A run gets copies of them.
    """
    if isinstance(scenarios, str | Mapping) or not isinstance(scenarios, Iterable):
        raise InputError("`scenarios` is a list of scenarios. For a single one, call dadp.run.")
    loaded = list(map(_loaded, scenarios))
    each = strategies if isinstance(strategies, Sequence) else [strategies] * len(loaded)
    if len(each) != len(loaded):
        raise InputError("`strategies` is one dict for all scenarios, or a list with one for each.")
    loaded = list(map(with_strategies, loaded, each))
    if out is None:
        cleared = many_runs.run_many(loaded, None, cluster, workers)
        return list(map(from_memory, loaded, cleared))
    folders = [as_path(out, "out") / str(number + 1) for number in range(len(loaded))]
    many_runs.run_many(loaded, folders, cluster, workers, overwrite)
    return list(map(from_folder, loaded, folders))


def audit(
    path: Run | Place, coalitions: Sequence[Sequence[str]] = (), known: Place | None = None
) -> Audit:
    """Audit a run, its folder, one party's folder, or one log.

    `known` is a table of public facts, with `name` and `capacity`.
    """
    if not isinstance(coalitions, Iterable) or any(
        isinstance(each, str) or not isinstance(each, Iterable) for each in coalitions
    ):
        raise InputError('`coalitions` is a list of lists of names, such as [["LA1", "LA2"]].')
    register = None if known is None else as_path(known, "known")
    return auditing.audit(_folder(path, "path"), coalitions, register)


def compare(
    scenario: AnyScenario,
    tariffs: Mapping[Carrier, float] | float | None = None,
    *,
    retailer: str | Sequence[str] = (),
    strategies: Strategies | None = None,
) -> Compared:
    """Return a list with a row for each mechanism and carrier.

    The list also has `trades`, `gains`, `left_out` and `community`.

    `tariffs` replace the pool's defaults. One number stands for every carrier that is traded.
    `retailer` names who would supply each participant alone, if that is an agent whose curves do
    not tell. `strategies` play in DADP's run, and the other mechanisms have the true curves.
    """
    scenario = with_strategies(_loaded(scenario), strategies)
    if tariffs is not None and not isinstance(tariffs, Mapping):
        tariffs = {carrier: tariffs for p in scenario.participants for carrier in p.markets}
    for tariff in (tariffs or {}).values():
        if isinstance(tariff, bool) or not isinstance(tariff, SupportsFloat):
            raise InputError(f'`tariffs` has {tariff!r:.60}. Write prices, as in {{"power": 45}}.')
    names = list(retailer) if isinstance(retailer, list | tuple) else [retailer]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"`retailer` is {retailer!r:.60}. Give a name, or a list of names.")
    return comparing.compare(scenario, tariffs, retailers=list(map(str, names)))


def sweep(
    scenario: AnyScenario,
    roles: Sequence[Role] = ROLES,
    seed: int = 0,
    sizes: Iterable[int] = experiments.SIZES,
) -> list[dict[str, Any]]:
    """Return rows that compare the mechanisms as the agents of each role grow in number."""
    return experiments.sweep(_loaded(scenario), roles, seed, sizes)


def misreport(scenario: AnyScenario) -> list[dict[str, Any]]:
    """Return a lower bound on what each agent gains by scaling its curves, or by withholding."""
    return misreporting.misreport(_loaded(scenario))


def plot(
    rows: Iterable[Mapping[str, Any]],
    x: str,
    y: str,
    out: Place,
    *,
    by: str | None = None,
    log: bool = False,
) -> Path:
    """Write a page with a chart of two columns, and a line for each value of the column `by`."""
    return write_plot(rows, x, y, by, log, as_path(out, "out"))


def report(folder: Run | Place, *, allow_code: bool = False) -> Path:
    """Write `report.html` in a run folder or a party's folder, and return its path."""
    return write_report(_folder(folder, "folder"), allow_code)


def measure(
    folder: str | PathLike[str], at: datetime | str | None = None, **levels: float | str
) -> list[str]:
    """Report levels such as `battery="54%"` or `car=31` to an agent, and return notes on them."""
    when = None if at is None else measurements.read_time(at, Path(folder))
    return measurements.report(Path(folder), {k: str(v) for k, v in levels.items()}, when)


def bill(
    folder: Place,
    periods: int | range | None = None,
    *,
    quantity: Carrier | None = None,
    schedule: bool = False,
    out: Place | None = None,
) -> Bill:
    """Return an agent's bill from its folder, by default for all periods. `out` saves it.

    With a carrier as `quantity`, it proves one period's quantity in place of a payment. With
    `schedule`, it opens every quantity, for `settle`.
    """
    span = as_periods(periods)
    if quantity not in (None, *CARRIERS):
        raise InputError(f'`quantity` is {quantity!r}. Write "power" or "heat".')
    made = make_bill(as_path(folder, "folder", "an agent's folder"), span, quantity, schedule)
    if out is not None:
        made.save(as_path(out, "out"))
    return made


def verify(paths: Bill | Place | Iterable[Bill | Place], card: Place) -> Verification:
    """Check bills, their files or a folder of them, against the ETC's card or its folder."""
    with as_bill_files(paths, "paths") as files:
        return bills.verify_files(files, as_path(card, "card", _CARD))


def settle(
    source: Run | Bill | Place | Iterable[Bill | Place],
    meters: Place,
    tariff: Place | Mapping[str, Any],
    out: Place | None = None,
    *,
    card: Place | None = None,
    heat_meters: Place | None = None,
    periods: int | range | None = None,
    month: str | None = None,
    missing: str | None = None,
    since: Place | None = None,
    partial: bool = False,
    overwrite: bool = False,
) -> Invoices:
    """Make invoices from a run, or from bills and the ETC's `card`. `out` gets their files.

    The tariff is a file, or a dict of its keys. The others are the options of `dadp settle`.
    """
    if missing not in (None, "refuse", "award"):
        raise InputError(f'`missing` is {missing!r}. Write "award" or "refuse".')
    read: list[tuple[Path, Carrier]] = [(as_path(meters, "meters"), "power")]
    if heat_meters is not None:
        read.append((as_path(heat_meters, "heat_meters"), "heat"))
    earlier = None if since is None else as_path(since, "since")
    if out is not None:
        invoice_folder.check_free(as_path(out, "out"), overwrite, earlier)
    given = _folder(source, "source") if isinstance(source, Run) else source
    with as_bill_files(given, "source") as files:
        invoices = settling.settle(
            files,
            read,
            as_toml(tariff) if isinstance(tariff, Mapping) else as_path(tariff, "tariff"),
            card=None if card is None else as_path(card, "card", _CARD),
            periods=as_periods(periods),
            month=month,
            fill=missing == "award",
            since=earlier,
            partial=partial,
        )
    if out is not None:
        invoice_folder.write(invoices, Path(out))
    return invoices
