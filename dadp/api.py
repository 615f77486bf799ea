"""The Python API. Rows are flat dicts, so a list of them goes straight into a data frame."""

import inspect
import tempfile
import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any, SupportsFloat, cast

from agents.account import AccountEntry
from agents.account.billing import make_bill
from agents.house import measurements
from dadp import bills
from dadp.audit import run as auditing
from dadp.audit.findings import Audit
from dadp.bills import Verification
from dadp.importers.imported import tool_of
from dadp.importers.loading import Model, build_scenario, example_path, load_scenario
from dadp.invoices import folder as invoice_folder
from dadp.invoices import settling
from dadp.invoices.settling import Invoices
from dadp.outcomes import (
    line_rows,
    node_rows,
    read_account,
    readings_of,
    retailer_rows,
    rows_of,
    zone_rows,
)
from dadp.profits import profit_rows
from dadp.report.page import write_report
from dadp.report.plot import write_plot
from dadp.study import compare as comparing
from dadp.study import experiments, misreporting
from dadp.study.compare import Compared
from dadp.trace import trace_rows
from dadp_io.errors import InputError, RunError
from dadp_io.notes import is_warning
from dadp_io.tables.sheets import Dialect
from deploy import many_runs
from deploy.cluster import run_on_cluster
from deploy.folders import AGENTS_FOLDER, ETC_FOLDER, folder_names
from deploy.in_process import Traced, run_in_memory
from deploy.local import run_locally
from deploy.scenario import Scenario
from deploy.scenario.strategies import Strategies, with_strategies
from etc_server.ledger import read_ledger
from protocol.bills import Bill
from protocol.keys import CARD_FILE, Card
from protocol.results import FORMAT, AuctionResult, trade_rows
from protocol.terms import CARRIERS, ROLES, Carrier, Role

__all__ = [
    "Audit",
    "Bill",
    "InputError",
    "Invoices",
    "RunError",
    "Scenario",
    "Verification",
    "measure",
    "misreport",
    "plot",
    "sweep",
]

Place = str | PathLike[str]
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
    source = path if tool_of(path) else _path(path, "path")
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
    scenario = build_scenario(_as_toml(keys), "scenario", Path(), allow_code)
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
    return load(_path(scenario, "scenario", "a scenario, a dict of its keys or a path"))


def _path(value: object, name: str, wanted: str = "a path") -> Path:
    if not isinstance(value, str | PathLike):
        raise InputError(f"`{name}` is of type {type(value).__name__}. Give {wanted}.")
    return Path(value)


def _folder(value: "Run | Place | None", name: str) -> Path:
    folder = value.folder if isinstance(value, Run) else value
    if folder is None:
        raise InputError(
            f'`{name}` names no folder. A run keeps one only with `out`: dadp.run(..., out="run").'
        )
    return _path(folder, name, "a run or a path")


def _as_toml(value: Any) -> Any:
    """Let tuples, ranges, arrays and data-frame columns stand for lists."""
    if tool_of(value):
        return value
    if isinstance(value, Mapping):
        return {key: _as_toml(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [_as_toml(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


@dataclass(frozen=True)
class Run:
    """A run holds a cleared market's auctions and accounts, and gives them as rows."""

    auctions: list[AuctionResult] = field(repr=False)
    folder: Path | None
    _accounts: dict[str, list[AccountEntry]] = field(repr=False)
    _roles: dict[str, Role] = field(default_factory=dict, repr=False)
    _rounds: list[dict[str, Any]] = field(default_factory=list, repr=False)
    """Of a run that has no folder to read them from."""

    @classmethod
    def load(cls, folder: Place) -> "Run":
        """Read a run from the folder that it left."""
        path = _path(folder, "folder")
        if not (path / ETC_FOLDER).is_dir():
            raise InputError(f"{path}: it has no folder `{ETC_FOLDER}`. Name a run's folder.")
        with read_ledger(path / ETC_FOLDER) as ledger:
            auctions = list(ledger.results())
        cards = {
            x.parent: Card.load(x) for x in sorted(path.glob(f"{AGENTS_FOLDER}/*/{CARD_FILE}"))
        }
        accounts = {card.name: read_account(own) for own, card in cards.items()}
        return cls(auctions, path, accounts, {c.name: c.agent_role for c in cards.values()})

    @property
    def converged(self) -> bool:
        """Say whether every auction was solved, and none only by leaving out an agent."""
        return all(auction.converged and not auction.unsolvable_with for auction in self.auctions)

    def markets(self) -> list[dict[str, Any]]:
        """Return a row for each period and carrier. With lines, `budget` is the congestion rent."""
        keys = "carrier", "status", "price", "volume", "budget"
        return [
            {"period": auction.period}
            | {key: getattr(market, key) for key in keys}
            | {"rounds": auction.rounds, "first_period": auction.first_period}
            for auction in self.auctions
            for market in auction.markets
        ]

    def trades(self) -> list[dict[str, Any]]:
        """Return the ETC's row for each period, carrier and agent: none if awards are sealed."""
        return list(trade_rows(self.auctions))

    def statements(self) -> list[dict[str, Any]]:
        """Return the trades from the agents' accounts, with temperatures, levels and pumps' use.

        A row with the status `alone` has the payment 0: what went to the retailer is not in it.
        """
        return [
            {"name": name, **row, "payment": float(row["payment"])}
            for name, account in self._accounts.items()
            for row in rows_of(account)
        ]

    def profits(self, by_period: bool = False) -> list[dict[str, Any]]:
        """Return each agent's `payment`, and by its true curves `cost`, `value` and `profit`."""
        periods = [auction.period for auction in self.auctions] if by_period else None
        return list(profit_rows(self._accounts, self._roles, periods))

    def trace(self) -> list[dict[str, Any]]:
        """Return a row for each round and carrier, or for each iteration of a blind auction."""
        rounds = self._rounds if self.folder is None else _read_rounds(self.folder)
        return list(trace_rows(rounds, self.auctions))

    def readings(self) -> list[dict[str, Any]]:
        """Return a row for each agent and period of a blind market, with what its devices did."""
        return [
            {"name": name, "period": period} | readings
            for name, account in self._accounts.items()
            for period, readings in readings_of(account).items()
        ]

    def nodes(self) -> list[dict[str, Any]]:
        """Return a row for each period and node, with its price and any `voltage`."""
        return list(node_rows(self.auctions))

    def zones(self) -> list[dict[str, Any]]:
        """Return a row for each period and zone, with its price."""
        return list(zone_rows(self.auctions))

    def lines(self) -> list[dict[str, Any]]:
        """Return a row for each period and line, with its flow, limit, price and rent."""
        return list(line_rows(self.auctions))

    def emissions(self) -> dict[str, float] | None:
        """Return the `cap` on CO₂, the `total` and its `price`, if there is a cap."""
        return next((dict(vars(a.emissions)) for a in self.auctions if a.emissions), None)

    def retailer(self) -> list[dict[str, Any]]:
        """Return a row for each period with the retailer's tariff, its quantity and its payment."""
        return list(retailer_rows(self.auctions))

    def to_pypsa(self, network: Model) -> Model:
        """Write prices, dispatch and levels into the cleared PyPSA network, and return it."""
        from dadp.importers.from_pypsa.results import write_results

        write_results(network, self.auctions, self.statements(), self.readings())
        return network

    def to_json(self) -> dict[str, Any]:
        """Return the auctions as `result.json` has them."""
        return {"format": FORMAT, "auctions": [auction.to_json() for auction in self.auctions]}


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
        out = _path(out, "out")
    if cluster is None and (address or listen):
        raise InputError("`address` and `listen` are for a run on a cluster. Give `cluster` too.")
    if out is None and in_process and cluster is None:
        return _in_memory(scenario, run_in_memory(scenario))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(out or scratch)
        how: dict[str, Any] = {"workers": workers, "overwrite": overwrite}
        if cluster is None:
            run_locally(scenario, folder, in_process=in_process, **how)
        else:
            run_on_cluster(scenario, folder, cluster, address=address, listen=listen, **how)
        done = _read_run(scenario, folder)
        return done if out else replace(done, folder=None, _rounds=_read_rounds(folder))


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
        return list(map(_in_memory, loaded, cleared))
    folders = [_path(out, "out") / str(number + 1) for number in range(len(loaded))]
    many_runs.run_many(loaded, folders, cluster, workers, overwrite)
    return list(map(_read_run, loaded, folders))


def _roles(scenario: Scenario) -> dict[str, Role]:
    return {own.name: own.role for own in scenario.participants}


def _in_memory(scenario: Scenario, cleared: Traced) -> Run:
    return Run(cleared.auctions, None, cleared.accounts, _roles(scenario), cleared.rounds)


def _read_rounds(folder: Path) -> list[dict[str, Any]]:
    with read_ledger(folder / ETC_FOLDER) as ledger:
        return ledger.rounds()


def _read_run(scenario: Scenario, folder: Path) -> Run:
    with read_ledger(folder / ETC_FOLDER) as ledger:
        auctions = list(ledger.results())
    accounts = {
        name: read_account(folder / AGENTS_FOLDER / own)
        for name, own in folder_names(p.name for p in scenario.participants).items()
    }
    return Run(auctions, folder, accounts, _roles(scenario))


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
    register = None if known is None else _path(known, "known")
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
    return write_plot(rows, x, y, by, log, _path(out, "out"))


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
    span = _span(periods)
    if quantity not in (None, *CARRIERS):
        raise InputError(f'`quantity` is {quantity!r}. Write "power" or "heat".')
    made = make_bill(_path(folder, "folder", "an agent's folder"), span, quantity, schedule)
    if out is not None:
        made.save(_path(out, "out"))
    return made


def verify(paths: Bill | Place | Iterable[Bill | Place], card: Place) -> Verification:
    """Check bills, their files or a folder of them, against the ETC's card or its folder."""
    with _files(paths, "paths") as files:
        return bills.verify_files(files, _path(card, "card", _CARD))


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
    read: list[tuple[Path, Carrier]] = [(_path(meters, "meters"), "power")]
    if heat_meters is not None:
        read.append((_path(heat_meters, "heat_meters"), "heat"))
    earlier = None if since is None else _path(since, "since")
    if out is not None:
        invoice_folder.check_free(_path(out, "out"), overwrite, earlier)
    with _files(
        _folder(source, "source") if isinstance(source, Run) else source, "source"
    ) as files:
        invoices = settling.settle(
            files,
            read,
            _as_toml(tariff) if isinstance(tariff, Mapping) else _path(tariff, "tariff"),
            card=None if card is None else _path(card, "card", _CARD),
            periods=_span(periods),
            month=month,
            fill=missing == "award",
            since=earlier,
            partial=partial,
        )
    if out is not None:
        invoice_folder.write(invoices, Path(out))
    return invoices


def _span(periods: int | range | None) -> range | None:
    span = range(periods, periods + 1) if isinstance(periods, int) else periods
    if span is not None and not (
        isinstance(span, range) and span and span.step == 1 and span[0] >= 1
    ):
        raise InputError(
            f"`periods` is {periods!r}. Write a period, or a range such as range(1, 25)."
        )
    return span


@contextmanager
def _files(given: object, name: str) -> Iterator[list[Path]]:
    """Through a file, a bill meets the same checks of its form as one that was received."""
    several = isinstance(given, Iterable) and not isinstance(given, str | Bill)
    listed = [
        each if isinstance(each, Bill) else _path(each, name, "bills or their paths")
        for each in (cast(Iterable[object], given) if several else [given])
    ]
    with tempfile.TemporaryDirectory() as scratch:
        files = []
        for number, each in enumerate(listed, 1):
            files.append(each if isinstance(each, Path) else Path(scratch, f"bill {number}"))
            if isinstance(each, Bill):
                each.save(files[-1])
        yield files
