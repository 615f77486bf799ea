"""What a person wants to know of a run, gathered in one pass and in flat memory."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from dadp.report.grid_digest import GridDigest
from dadp.report.retail_digest import RetailDigest
from dadp.report.tables import Table, figure, over_periods, those_that_apply, verb
from dadp.report.units import Units
from protocol.results import AuctionResult, EmissionResult, MarketResult, Trade
from protocol.terms import CARRIERS, ETC, Carrier, Role, Rules

FROM_STATEMENTS = (
    "Awards are sealed, so these figures come from the agents' own statements, and not from "
    "the ETC's ledger."
)
MOST_LOSSES = 10


class Digest:
    """A digest sums up a run's auctions, and keeps table rows for the first `most_rows` periods."""

    def __init__(self, auctions: Iterable[AuctionResult], most_rows: int, rules: Rules) -> None:
        self.most_rows, self.units, self.periods = most_rows, Units.of(rules), 0
        self.rounds: Counter[int] = Counter()
        """How many auctions took so many."""
        self.volume: defaultdict[str, float] = defaultdict(float)
        self.turnover: defaultdict[str, float] = defaultdict(float)
        self.budget = 0.0
        self.remarks: defaultdict[str, list[int]] = defaultdict(list)
        self.losses: defaultdict[str, list[int]] = defaultdict(list)
        """The periods of lost auctions, by the cause."""
        self.skipped = 0
        self.emissions: EmissionResult | None = None
        self.grid, self.retail = GridDigest(rules), RetailDigest(self.units)
        self.grids = {"power": self.grid, "heat": GridDigest(rules, "heat")}
        self._markets: list[list[str]] = []
        self._active: set[str] = set()
        self._first_notes: dict[str, str] = {}
        self._parties: dict[tuple[Role, str, Carrier], dict[str, list[float]]] = {}
        self._nodes: dict[str, str] = {}
        for auction in auctions:
            self._add(auction)

    @property
    def idle(self) -> set[str]:
        """Return any carrier that is never traded though the other is, as heat among heat pumps."""
        return self.volume.keys() - self._active if self._active and self.periods > 1 else set()

    def _add(self, auction: AuctionResult) -> None:
        self.periods += 1
        self.retail.add(auction)
        self.emissions = auction.emissions or self.emissions
        if auction.skipped:
            self.skipped += 1
            self.remarks[f"Skipped, as {auction.skip_cause}"].append(auction.period)
        opens_auction = auction.period == auction.first_period and not auction.skipped
        if opens_auction:
            self.rounds[auction.rounds] += 1
        if lost := auction.lost:
            self.losses[lost].append(auction.period)
        for name in auction.absent:
            why = auction.left_out.get(name)
            remark = f"{name} was left out: {why}" if why else f"{name} was absent"
            self.remarks[remark].append(auction.period)
        said = {lost, *(f"{name} was dropped: {why}" for name, why in auction.left_out.items())}
        rows = [] if auction.markets else [["–", _why_no_market(auction), "–", "–", "–"]]
        for market in auction.markets:
            self._add_market(auction.period, market, said)
            figures = self.units.price(market.price, True), figure(market.volume)
            rows.append([market.carrier, market.status, *figures, figure(market.budget)])
        if self.periods <= self.most_rows:
            rounds = str(auction.rounds) if opens_auction else ""
            self._markets += [[str(auction.period), *row, rounds] for row in rows]

    def _add_market(self, period: int, market: MarketResult, said: set[str | None]) -> None:
        self.volume[market.carrier] += market.volume
        self.turnover[market.carrier] += market.volume * (market.price or 0.0)
        self.budget += market.budget
        if market.status != "no_trade":
            self._active.add(market.carrier)
        for note in (note for note in market.notes if note not in said):
            text = note.split(": buyers get")[0].split(": sellers sell")[0]
            self.remarks[f"{market.carrier}: {text}"].append(period)
            self._first_notes.setdefault(market.carrier, text)
        for trade in market.trades:
            self.add_trade(market.carrier, trade)
        self.grids[market.carrier].add(period, market)

    def add_trade(self, carrier: Carrier, trade: Trade) -> None:
        """Add a trade to its party's totals.

        Buying and selling are summed apart: a store's net would have no meaningful price.
        """
        sides = self._parties.setdefault((trade.role, trade.name, carrier), {})
        total = sides.setdefault(verb(trade.role, trade.quantity), [0.0, 0.0])
        total[0] += abs(trade.quantity)
        total[1] += -trade.payment if trade.quantity < 0 else trade.payment
        if trade.node:
            self._nodes[trade.name] = trade.node

    @property
    def nodal(self) -> list[str]:
        """Return the carriers that have had lines."""
        return [carrier for carrier, grid in self.grids.items() if grid.uses]

    def grid_tables(self, most: int) -> list[Table]:
        """Return the tables of both carriers' networks."""
        return [table for grid in self.grids.values() for table in grid.tables(most)]

    def markets(self) -> Table:
        """Return the table of each period's prices, volumes and budgets."""
        units, idle, nodal = self.units, self.idle, self.nodal
        money = units.priced("Price"), f"Volume {units.energy}"
        money_left = units.in_money("Rent" if nodal else "Budget")
        headings = "Period", "Carrier", "Status", *money, money_left, "Rounds"
        rows = [row for row in self._markets if row[1] not in idle][: self.most_rows]
        shown = int(rows[-1][0]) if rows else 0
        held = self.periods - self.skipped
        notes = {
            **{f"{c.capitalize()}'s price is the mean that its buyers pay.": True for c in nodal},
            "An auction's rounds stand at its first period.": self.rounds.total() < held,
            **{f"No {carrier} was traded{self._why_idle(carrier)}.": True for carrier in idle},
            f"Periods after {shown} are in result.json.": shown < self.periods,
        }
        if found := self.emissions:
            mass = "kg" if units.energy == "kWh" else "t"
            text = f"Plants emit {figure(found.total)} {mass} of CO₂ under a cap of "
            notes[f"{text}{figure(found.cap)}, at {found.price:.6g} for one {mass}."] = True
        return units.timed(Table("Markets", headings, rows, 3, those_that_apply(notes)))

    def _why_idle(self, carrier: str) -> str:
        return f": {self._first_notes[carrier]}" if carrier in self._first_notes else ""

    def parties(
        self, most: int, pids: Mapping[str, int] | None = None, sealed: bool = False
    ) -> Table:
        """Return the table of who traded what, with each party's process if `pids` is given.

        With `sealed`, the trades that it was given came from the agents' statements.
        """
        rows, units = self._party_rows(), self.units
        words = ["Party", "Role", "Node", "Traded"] if self._nodes else ["Party", "Role", "Traded"]
        headings = [*words, units.energy, "Mean price", units.in_money("Payment")]
        if pids:
            rows = _with_processes(rows, pids, len(words), most)
            headings.append("Process")
        rest = "each agent's statement.csv" if sealed else "trades.csv"
        notes = {
            FROM_STATEMENTS: sealed,
            f"{len(rows) - most:,} more rows are in {rest}.": len(rows) > most,
        }
        title = over_periods("Who traded what", self.periods)
        return Table(title, headings, rows[:most], len(words), those_that_apply(notes))

    def _party_rows(self) -> list[list[str]]:
        rows, untraded = [], self.idle
        for role, name, carrier in sorted(self._parties, key=_party_order):
            sides = self._parties[role, name, carrier]
            who = [name, role.upper()]
            if self._nodes:
                who.append(self._nodes.get(name, ""))
            for side, (quantity, payment) in sorted(sides.items()):
                if quantity or (len(sides) == 1 and carrier not in untraded):
                    price = self.units.price(payment / quantity if quantity else None)
                    rows.append(
                        [*who, f"{side} {carrier}", figure(quantity), price, figure(payment)]
                    )
        return rows

    def lost(self) -> list[str]:
        """Return a line for each cause of lost auctions, with its periods."""
        return [f"Lost auction: {line}" for line in self._dated(self.losses)[:MOST_LOSSES]]

    def notes(self, most: int = 20) -> list[str]:
        """Return up to `most` remarks on the run, each with its periods."""
        said = {carrier + self._why_idle(carrier) for carrier in self.idle}
        lines = self._dated({text: own for text, own in self.remarks.items() if text not in said})
        lines.sort(key=lambda line: not line.startswith("Skipped, as "))  # never cut off
        more = len(lines) - most
        return [*lines[:most], f"and {more} more, in result.json"] if more > 0 else lines

    def warnings(self) -> list[str]:
        """Return the lines on lost auctions, and then the other remarks."""
        return self.lost() + self.notes()

    def _dated(self, found: Mapping[str, list[int]]) -> list[str]:
        return [
            f"{text} ({self.units.during(periods)})" if self.periods > 1 else text
            for text, periods in found.items()
        ]


def _why_no_market(auction: AuctionResult) -> str:
    if auction.skipped:
        return "skipped"
    return "all left out" if auction.lost else "nobody entered"


def _party_order(key: tuple[Role, str, Carrier]) -> tuple[bool, int, str, int]:
    """Sort LAs first, and numbered names by their length, so that LA2 comes before LA10."""
    role, name, carrier = key
    length = len(name) if name[-1:].isdigit() else 0
    return role != "la", length, name, CARRIERS.index(carrier)


def _with_processes(
    rows: list[list[str]], pids: Mapping[str, int], words: int, most: int
) -> list[list[str]]:
    """Add a column of process IDs, and rows for the ETC and for those that traded nothing."""
    listed = {ETC, *(row[0] for row in rows)}
    idle = [name for name in pids if name not in listed] if len(rows) < most else []
    blank = [""] * (words - 2)
    rows = [
        [ETC, *blank, "", "", "", ""],
        *rows,
        *([name, *blank, "nothing", "", "", ""] for name in idle),
    ]
    return [[*row, str(pids[row[0]])] for row in rows]
