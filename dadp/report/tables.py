"""Results as tables of text, shared by the terminal and the report."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dadp.outcomes import line_rent
from protocol.results import AuctionResult, LineResult, Trade
from protocol.terms import CARRIERS, ETC, Carrier, Role, Rules

FROM_STATEMENTS = (
    "Awards are sealed, so these figures come from the agents' own statements, and not from "
    "the ETC's ledger."
)


class Table(NamedTuple):
    title: str
    headings: Sequence[str]
    rows: list[list[str]]
    words: int
    """How many columns, from the left, hold words. The rest hold numbers."""
    footnote: str = ""
    folded: bool = False
    """Whether a page starts it folded even if it is short."""


def figure(value: float | None, places: int = 2) -> str:
    """So many decimals, or more where it would leave fewer than three digits."""
    if value is None:
        return "–"
    if value and abs(value) < 1:
        places = min(max(places, 2 - math.floor(math.log10(abs(value)))), 9)
    text = f"{value:,.{places}f}"
    return text if text.strip("-0.") else "0"


def in_money(heading: str, currency: str) -> str:
    return heading if currency == Rules.currency else f"{heading} {currency}"


def per_mwh(heading: str, currency: str) -> str:
    return f"{heading} {'' if currency == Rules.currency else currency}/MWh"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def verb(role: Role, quantity: float) -> str:
    """A negative quantity is a trade against the party's role."""
    return "bought" if (role == "la") == (quantity >= 0) else "sold"


@dataclass
class _Prices:
    """A node's, over the periods in which it had one."""

    count: int = 0
    total: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    def add(self, price: float) -> None:
        self.count, self.total = self.count + 1, self.total + price
        self.low, self.high = min(self.low, price), max(self.high, price)

    def figures(self) -> list[float | None]:
        return [self.total / self.count, self.low, self.high] if self.count else [None] * 3


@dataclass
class LineUse:
    fullest: LineResult
    """In the period of its largest flow."""
    congested: int = 0
    """The periods in which its limit had a price."""
    price: float = 0.0
    """The highest."""
    worth: float = 0.0
    """Its prices times its flows, by which lines are ranked."""
    rent: float = 0.0

    def add(self, line: LineResult, rent: float) -> None:
        self.fullest = max(self.fullest, line, key=lambda each: abs(each.flow))
        self.congested, self.price = self.congested + (line.price > 0), max(self.price, line.price)
        self.worth, self.rent = self.worth + line.price * abs(line.flow), self.rent + rent

    def rank(self) -> tuple[float, int, float]:
        return (
            -self.worth,
            -self.congested,
            -abs(self.fullest.flow / (self.fullest.limit or math.inf)),
        )


class Digest:
    """What a person wants to know of a run, gathered in one pass and in flat memory."""

    def __init__(
        self, auctions: Iterable[AuctionResult], most_rows: int, currency: str = Rules.currency
    ) -> None:
        self.most_rows, self.currency, self.periods = most_rows, currency, 0
        self.rounds: Counter[int] = Counter()
        """How many auctions took so many."""
        self.volume: defaultdict[str, float] = defaultdict(float)
        self.turnover: defaultdict[str, float] = defaultdict(float)
        self.budget = 0.0
        self.remarks: defaultdict[str, list[int]] = defaultdict(list)
        self.line_uses: dict[str, LineUse] = {}
        self._prices: defaultdict[str, _Prices] = defaultdict(_Prices)
        self._markets: list[list[str]] = []
        self._parties: dict[tuple[Role, str, Carrier], dict[str, list[float]]] = {}
        self._nodes: dict[str, str] = {}
        for auction in auctions:
            self._add(auction)

    def _add(self, auction: AuctionResult) -> None:
        self.periods += 1
        if opens := auction.period == auction.first_period:
            self.rounds[auction.rounds] += 1
        for name in auction.absent:
            self.remarks[f"{name} was absent"].append(auction.period)
        if not auction.markets and len(self._markets) < self.most_rows:
            rounds = str(auction.rounds) * opens
            self._markets.append([str(auction.period), "–", "nobody entered", *"–––", rounds])
        for market in auction.markets:
            self.volume[market.carrier] += market.volume
            self.turnover[market.carrier] += market.volume * (market.price or 0.0)
            self.budget += market.budget
            for note in market.notes:
                self.remarks[
                    f"{market.carrier}: {note.split(': buyers get')[0].split(': sellers sell')[0]}"
                ].append(auction.period)
            if len(self._markets) < self.most_rows:
                words = [str(auction.period), market.carrier, market.status]
                figures = figure(market.price, 4), figure(market.volume), figure(market.budget)
                self._markets.append([*words, *figures, str(auction.rounds) * opens])
            for trade in market.trades:
                self.add_trade(market.carrier, trade)
            for node, price in market.nodes.items():
                prices = self._prices[node]
                if price is not None:
                    prices.add(price)
            for line in market.lines:
                use = self.line_uses.setdefault(line.name, LineUse(line))
                use.add(line, line_rent(market, line))

    def add_trade(self, carrier: Carrier, trade: Trade) -> None:
        """Buying and selling are summed apart: a store's net would have no meaningful price."""
        sides = self._parties.setdefault((trade.role, trade.name, carrier), {})
        total = sides.setdefault(verb(trade.role, trade.quantity), [0.0, 0.0])
        total[0] += abs(trade.quantity)
        total[1] += -trade.payment if trade.quantity < 0 else trade.payment
        if trade.node:
            self._nodes[trade.name] = trade.node

    def markets(self) -> Table:
        budget = in_money("Rent" if self._prices else "Budget", self.currency)
        price = per_mwh("Price", self.currency)
        headings = "Period", "Carrier", "Status", price, "Volume MWh", budget, "Rounds"
        shown = int(self._markets[-1][0]) if self._markets else 0
        notes = {
            "Power's price is the mean that its buyers pay.": self._prices,
            "An auction's rounds stand at its first period.": self.rounds.total() < self.periods,
            f"Periods after {shown} are in result.json.": shown < self.periods,
        }
        return Table("Markets", headings, self._markets, 3, those_that_apply(notes))

    def parties(
        self, most: int, pids: Mapping[str, int] | None = None, sealed: bool = False
    ) -> Table:
        """With `sealed`, the trades that it was given came from the agents' statements."""

        def order(key: tuple[Role, str, Carrier]) -> tuple[bool, int, str, int]:
            numbered = key[1][-1:].isdigit()
            return key[0] != "la", len(key[1]) * numbered, key[1], CARRIERS.index(key[2])

        rows = []
        for role, name, carrier in sorted(self._parties, key=order):
            sides = self._parties[role, name, carrier]
            who = [name, role.upper(), *[self._nodes.get(name, "")] * bool(self._nodes)]
            for side, (quantity, payment) in sorted(sides.items()):
                if quantity or len(sides) == 1:
                    figures = quantity, payment / quantity if quantity else None, payment
                    rows.append([*who, f"{side} {carrier}", *map(figure, figures)])
        words = ["Party", "Role", *["Node"] * bool(self._nodes), "Traded"]
        headings = [*words, "MWh", "Mean price", in_money("Payment", self.currency)]
        if pids:
            listed = {ETC, *(row[0] for row in rows)}
            idle = [name for name in pids if name not in listed] if len(rows) < most else []
            blank = [""] * (len(words) - 2)
            rows = [
                [ETC, *blank, "", "", "", ""],
                *rows,
                *([name, *blank, "nothing", "", "", ""] for name in idle),
            ]
            rows, headings = [[*row, str(pids[row[0]])] for row in rows], [*headings, "Process"]
        rest = "each agent's statement.csv" if sealed else "trades.csv"
        notes = {
            FROM_STATEMENTS: sealed,
            f"{len(rows) - most:,} more rows are in {rest}.": rows[most:],
        }
        return Table(
            self._over("Who traded what"),
            headings,
            rows[:most],
            len(words),
            those_that_apply(notes),
        )

    def nodes(self, most: int) -> Table:
        """The dearest first. Of too many, those at both ends."""
        figures = {node: prices.figures() for node, prices in self._prices.items()}
        names = sorted(figures, key=lambda n: -(math.inf if (p := figures[n][0]) is None else p))
        names.sort(key=lambda node: figures[node][0] is None)
        footnote = ""
        if len(names) > most:
            footnote = f"The dearest and cheapest of {len(names):,} nodes. All are in the JSON."
            names = [node for node in names if figures[node][0] is not None]
            names = names[: most // 2] + names[most // 2 :][-(most // 2) :]
        headings = [per_mwh("Price", self.currency)]
        if self.periods > 1:
            headings = [per_mwh("Mean", self.currency), "Lowest", "Highest"]
        rows = [[n, *(figure(price, 4) for price in figures[n][: len(headings)])] for n in names]
        return Table(self._over("Node prices"), ["Node", *headings], rows, 1, footnote)

    def lines(self, most: int) -> Table:
        """The congested first, and then the fullest."""
        uses, several = sorted(self.line_uses.values(), key=LineUse.rank), self.periods > 1
        rows = [
            [
                *(line.name, line.start, line.end, figure(line.flow), figure(line.limit)),
                *[str(use.congested)] * several,
                *(figure(use.price, 4), figure(use.rent)),
            ]
            for use in uses[:most]
            for line in [use.fullest]
        ]
        headings = [
            *("Line", "From", "To", "Peak MWh" if several else "Flow MWh", "Limit"),
            *["Periods congested"] * several,
            per_mwh("Top price" if several else "Price", self.currency),
            in_money("Rent", self.currency),
        ]
        congested = sum(use.congested > 0 for use in uses)
        notes = {
            f"Congested: {congested:,} of {counted(len(uses), 'line')}.": True,
            "A line's price is what one MWh more of its limit is worth, and its rent is its flow "
            "times the rise in price along it.": True,
            f"{len(uses) - most:,} more are in the JSON.": len(uses) > most,
        }
        return Table(self._over("Lines"), headings, rows, 3, those_that_apply(notes))

    def _over(self, title: str) -> str:
        return title + f", over {self.periods} periods" * (self.periods > 1)

    def warnings(self, most: int = 20) -> list[str]:
        lines = [
            f"{text} ({periods_text(periods)})" if self.periods > 1 else text
            for text, periods in self.remarks.items()
        ]
        return lines[:most] + [f"and {len(lines) - most} more, in result.json"] * (
            len(lines) > most
        )


def periods_text(periods: Sequence[int]) -> str:
    if len(periods) > 3 and periods[-1] - periods[0] == len(periods) - 1:
        return f"periods {periods[0]} to {periods[-1]}"
    listed = ", ".join(map(str, periods[:8])) + (
        f" and {len(periods) - 8} more" * (len(periods) > 8)
    )
    return f"period{'s' * (len(periods) > 1)} {listed}"


def those_that_apply(notes: Mapping[str, object]) -> str:
    return " ".join(text for text, applies in notes.items() if applies)
