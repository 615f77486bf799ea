"""Ways to recover quantities and curves from bills, alone or with what the ETC knows."""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from dadp.audit.attacks import Subject
from dadp.audit.fitting import Fit, Point
from dadp.audit.knowledge import UNCHANGED, Knowledge, Known, Source
from dadp.audit.summed import Bend
from dadp_io.arrays import Array
from protocol.bills import AnyLine, Bill, billed_lines, read_award, retail_lines
from protocol.blind.sums import QUANTA, stated
from protocol.money import exactly, in_quanta
from protocol.terms import CARRIERS, Carrier, Role

CHANCE = 1e-6
"""Digits count as evidence if they would fall so by chance less often than this."""
ROUND = Fraction(1, 1000)
"""MWh. A limit is taken to be a whole number of these."""
ROUNDING = 3e-8
"""Of a bill: what prices to eight digits and quantities to nine can make it differ by."""
EXACT = 1e-12
"""Relative: how closely an agent's schedule answers the ETC's unrounded prices."""
MOST_ROUNDINGS = 64
"""So few that a wrong curve does not come to the last digit by chance."""
MOST_PRICES = 48
"""Beyond so many different ones, a curve is fitted only if it never met a limit."""
_ROUND_SLOPES = np.unique(np.outer(10.0 ** np.arange(-6, 2), np.arange(100, 1000)))
"""Every m or β of up to three digits, from 0.0001 to 9990."""


class Clues(NamedTuple):
    """What the ETC can add, by node and carrier."""

    prices: dict[tuple[str | None, Carrier, int], float]
    """With all their digits."""
    bends: dict[tuple[str | None, Carrier], list[Bend]]


class Term(NamedTuple):
    """One product of a bill whose price is known, and whose quantity is sealed."""

    period: int
    carrier: Carrier
    price: float
    quantum: float


class Span(NamedTuple):
    """Σ price × quantity is known over these terms."""

    terms: list[Term]
    amount: Fraction

    def prices(self, carrier: Carrier) -> Array:
        """Return the prices of one carrier's terms."""
        return np.array([term.price for term in self.terms if term.carrier == carrier])


def study_bills(knowledge: Knowledge, bills: Iterable[Bill], clues: Clues) -> None:
    """Add to `knowledge` the quantities and curves that others' bills give away."""
    all_series: dict[tuple[str, str, Role], _Series] = {}
    for bill in bills:
        if bill.name not in knowledge.members:
            knowledge.unit = bill.calendar.unit if bill.calendar else knowledge.unit
            key = bill.market, bill.name, bill.role
            all_series.setdefault(key, _Series(knowledge, bill.name, bill.role)).add(bill)
    for series in all_series.values():
        series.study(clues)


class _Series:
    """One agent's bills."""

    def __init__(self, knowledge: Knowledge, name: str, role: Role) -> None:
        self.knowledge, self.name, self.role = knowledge, name, role
        self.node: str | None = None
        self.terms: dict[tuple[int, Carrier], Term] = {}
        self.links: dict[int, dict[int, Fraction]] = defaultdict(dict)
        """From the end of one period to the end of another, what was paid."""

    def add(self, bill: Bill) -> None:
        periods, amount = range(bill.first_period, bill.last_period + 1), Fraction(bill.exact)
        opened = {(each.period, each.carrier): each.supply for each in bill.schedule or ()}
        for text in bill.awards:
            award = read_award(bytes.fromhex(text), bill.role)
            self.node = getattr(award, "node", None)
            is_alone = getattr(award, "parties", 0) == 1 and not self.node
            retail = retail_lines(award) if is_alone else {}
            for period, line in billed_lines(award, periods, bill.carrier):
                if line.quantity is not None or bill.carrier:
                    self._show(period, line, float(amount) if bill.carrier else line.quantity)
                elif line.carrier == "power" and period in retail:
                    sold = retail[period].quantity
                    self._show(period, line, sold if self.role == "la" else -sold)
                elif (period, line.carrier) in opened:
                    if (supply := opened[period, line.carrier]) is not None:
                        quanta = supply if self.role == "esp" else -supply
                        quantity = in_quanta(quanta, getattr(line, "quantum", 0.0))
                        self._show(period, line, quantity, "schedule")
                elif line.price:
                    quantum = getattr(line, "quantum", 0.0)
                    self.terms[period, line.carrier] = Term(
                        period, line.carrier, line.price, quantum
                    )
        if not bill.carrier and not opened:
            self.links[periods[0] - 1][periods[-1]] = amount
            self.links[periods[-1]][periods[0] - 1] = -amount

    def _show(
        self, period: int, line: AnyLine, quantity: float | None, source: Source = "bills"
    ) -> None:
        if line.status == "cleared" and line.price is not None and quantity is not None:
            point = self._subject(line.carrier), Point(quantity, line.price)
            self.knowledge.keep(source, period, [point])

    def _subject(self, carrier: Carrier) -> Subject:
        return Subject(self.name, self.role, carrier)

    def spans(self) -> Iterator[Span]:
        """Yield the shortest spans whose amounts follow. Bills for 1-7 and 1-8 give period 8."""
        left, every = set(self.links), sorted(self.terms.values())
        periods = [term.period for term in every]
        while left:
            paid, queue = {min(left): Fraction()}, [min(left)]
            for end in queue:
                for other, amount in self.links[end].items():
                    if other not in paid:
                        paid[other] = paid[end] + amount
                        queue.append(other)
            left -= paid.keys()
            for start, end in pairwise(sorted(paid)):
                if terms := every[bisect(periods, start) : bisect(periods, end)]:
                    yield Span(terms, paid[end] - paid[start])

    def study(self, clues: Clues) -> None:
        spans = list(self.spans()) if self.terms else []
        for span in spans:
            for carrier, quantity in steady_quantities(span).items():
                for term in (term for term in span.terms if term.carrier == carrier):
                    point = self._subject(carrier), Point(quantity, term.price)
                    self.knowledge.keep("bills", term.period, [point])
        spans = [span for span in spans if span.amount > 0]
        if not spans:
            return
        period = spans[-1].terms[-1].period
        for carrier, line in from_series(spans, self.role).items():
            self.knowledge.curve(self._subject(carrier), Known("bills", period, line, UNCHANGED))
        span = max(spans, key=lambda span: len(span.terms))
        for carrier in CARRIERS:
            terms = [term for term in span.terms if term.carrier == carrier]
            exact = [clues.prices.get((self.node, carrier, term.period)) for term in terms]
            bends = clues.bends.get((self.node, carrier), [])
            match = from_bends(span, carrier, [bend for bend in bends if bend.role == self.role])
            if terms and None not in exact:
                match = from_digits(terms, np.array(exact), span.amount, self.role) or match
            if match:
                known = Known("matched", terms[-1].period, match, UNCHANGED)
                self.knowledge.curve(self._subject(carrier), known)


def steady_quantities(span: Span) -> dict[Carrier, float]:
    """Return each carrier's quantity if it was constant, which `exact` shows by its many digits.

    In whole numbers, Σ price × quantity is then a multiple of one carrier's summed prices, or a
    sum of round multiples of both carriers'.
    """
    if len(span.terms) == 1:
        return {span.terms[0].carrier: float(span.amount / Fraction(exactly(span.terms[0].price)))}
    prices = [Fraction(exactly(term.price)) for term in span.terms]
    unit = Fraction(
        math.gcd(*(p.numerator for p in prices)), math.lcm(*(p.denominator for p in prices))
    )
    if not (amount := span.amount / unit):
        return {}
    sums, telling = {}, {}
    for carrier in CARRIERS:
        own = [
            int(p / unit) for p, t in zip(prices, span.terms, strict=True) if t.carrier == carrier
        ]
        sums[carrier] = total = sum(own)
        # Equal prices would hide unequal quantities, and any decimal divides by a power of ten.
        factor = abs(total) // (math.gcd(*own) if len(own) > 1 else 1)
        telling[carrier] = factor // math.gcd(factor, 10**40)
        if (
            telling[carrier] * CHANCE > 1
            and amount.numerator % (total // math.gcd(total, 10**40)) == 0
        ):
            return {carrier: float(amount / total)}
    if len(span.terms) > len(CARRIERS) and min(telling.values()) * CHANCE <= 1:
        return {}
    return _round_quantities(sums, amount)


def _round_quantities(sums: dict[Carrier, int], amount: Fraction) -> dict[Carrier, float]:
    """Solve Σ summed price × quantity = amount in multiples of `ROUND`, if just one pair does."""
    (one, other), whole = sums.values(), amount / ROUND
    shared = math.gcd(one, other)
    if min(one, other) <= 0 or whole.denominator != 1 or whole % shared:
        return {}
    one, other, rest = one // shared, other // shared, int(whole) // shared
    first = rest * pow(one, -1, other) % other
    second = (rest - first * one) // other
    # Solutions lie `other` apart, and a sum of nine-digit quantities is seldom so round.
    chance = rest / one / other * min(float(amount / one / shared * 10**-8 / ROUND), 1.0)
    if second < 0 or rest >= one * other or chance > CHANCE:
        return {}
    return dict(zip(sums, (float(first * ROUND), float(second * ROUND)), strict=True))


def from_series(spans: Sequence[Span], role: Role) -> dict[Carrier, Fit]:
    """Return the marginal curves that fit a series of bills.

    Off its limits a quantity is a + b·λ, so each bill is one linear equation in a and b.

    There must be more bills than unknowns, and all must agree.
    """
    if len(spans) < 3 or all(len(span.terms) == 1 for span in spans):
        return {}
    amounts = np.array([float(span.amount) for span in spans])
    for carrier in CARRIERS:
        prices = [span.prices(carrier) for span in spans]
        table = _table(prices)
        for low, high in _ranges(np.unique(np.concatenate(prices))):
            solved = _solve(_columns(table, low, high), amounts)
            if solved is None:
                continue
            if line := _checked(solved, prices, amounts, low, high, role):
                return {carrier: line}
    both = [[span.prices(carrier) for span in spans] for carrier in CARRIERS]
    columns = np.hstack([_columns(_table(each), -math.inf, math.inf)[:, :2] for each in both])
    if not columns.any(axis=0).all() or (solved := _solve(columns, amounts)) is None:
        return {}
    lines = (_line(solved[2 * k], solved[2 * k + 1], np.concatenate(both[k]), role) for k in (0, 1))
    return {carrier: line for carrier, line in zip(CARRIERS, lines, strict=True) if line}


def _ranges(prices: Array) -> Iterator[tuple[float, float]]:
    """Each guess at the lowest and the highest price at which it was off its limits."""
    if len(prices) > 1:
        yield prices[0], prices[-1]
    if len(prices) <= MOST_PRICES:
        yield from sorted(combinations(prices.tolist(), 2), key=lambda pair: pair[0] - pair[1])[1:]


def _table(prices: list[Array]) -> Array:
    """A row for each bill, filled up with prices of 0, which add nothing to it."""
    width = max(map(len, prices))
    return np.array([np.pad(each, (0, width - len(each))) for each in prices])


def _columns(prices: Array, low: float, high: float) -> Array:
    """What a, b and the quantities at both limits are multiplied by, in each bill."""
    free = prices * ((low <= prices) & (prices <= high))
    parts = free, free**2, prices * (prices < low), prices * (prices > high)
    return np.asarray(np.sum(parts, axis=2).T)


def _solve(columns: Array, amounts: Array) -> Array | None:
    """None unless the bills fit, and fix the first two unknowns to four digits."""
    used = np.asarray(columns.any(axis=0))
    if used.sum() >= len(amounts):
        return None
    relative = columns[:, used] / amounts[:, None]
    sizes = np.linalg.norm(relative, axis=0)
    inverse = np.linalg.pinv(relative / sizes, 1e-14) / sizes[:, None]
    solved = np.zeros(len(used))
    solved[used] = inverse.sum(axis=1)
    noise = ROUNDING * np.abs(relative * solved[used]).sum(axis=1)
    if (np.abs(relative @ solved[used] - 1) > noise).any():
        return None
    # A bill that alone decides an unknown is checked by nothing, and fits whatever it says.
    unchecked = (np.einsum("ij,ji->i", relative, inverse) > 1 - 1e-9).sum()
    errors = (np.abs(inverse) @ noise)[:2]
    sure = used[:2].all() and (errors <= 1e-4 * np.abs(solved[:2]).max()).all()
    return solved if sure and len(amounts) - unchecked >= 3 else None


def _checked(
    solved: Array, prices: list[Array], amounts: Array, low: float, high: float, role: Role
) -> Fit | None:
    """The line, if it meets the limits where the guess had it."""
    every = np.concatenate(prices)
    a, b, below, above = solved.tolist()
    limits = (
        below if every.min() < low else a + b * low,
        above if every.max() > high else a + b * high,
    )
    paid = np.array([each @ np.clip(a + b * each, *sorted(limits)) for each in prices])
    free = np.unique(every[(low <= every) & (every <= high)])
    fits = len(free) >= 3 and np.allclose(paid, amounts, 1e-5, 0)
    return _line(a, b, free, role) if fits else None


def _line(a: float, b: float, prices: Array, role: Role) -> Fit | None:
    """From the quantity a + b·λ to the marginal curve."""
    quantities = a + b * prices
    low, high = float(quantities.min()), float(quantities.max())
    if (b > 0) != (role == "esp") or high - low <= 1e-4 * abs(high) or low < -1e-4 * high:
        return None
    return Fit(float(-a / b), float(1 / b), max(low, 0.0), high, len(prices))


def from_bends(span: Span, carrier: Carrier, bends: Sequence[Bend]) -> Fit | None:
    """Return the curve that starts at one of the ETC's nameless bends and comes to this bill.

    A piece that starts from nothing has one bill at these prices, which names its owner.
    """
    prices = span.prices(carrier)
    for bend in (bend for bend in bends if bend.starts and len(prices)):
        gradient = 2 * bend.half_slope * (1 if bend.role == "esp" else -1)
        ends = [
            (other.price - bend.price) / gradient
            for other in bends
            if not other.starts and math.isclose(other.half_slope, bend.half_slope, rel_tol=1e-4)
        ]
        for most in (math.inf, *ends):
            quantities = np.clip((prices - bend.price) / gradient, 0.0, most)
            if math.isclose(prices @ quantities, span.amount, rel_tol=CHANCE):
                seen = float(quantities.min()), float(quantities.max())
                return Fit(bend.price, gradient, *seen, len(prices))
    return None


def from_digits(terms: Sequence[Term], exact: Array, amount: Fraction, role: Role) -> Fit | None:
    """Return the one curve with a round m that gives the bill to its last digit, if any.

    It takes the ETC's unrounded prices, and finds a plant or a load that stayed below its upper
    limit.
    """
    prices, sign = np.array([term.price for term in terms]), 1 if role == "esp" else -1
    if prices.min() <= 0:
        return None
    order = np.argsort(-sign * exact)
    weights, moments = np.cumsum(prices[order]), np.cumsum((prices * exact)[order])
    # Σ price × (λ − n)⁺ falls with n, in straight lines between the prices.
    knots = sign * (moments - weights * exact[order])
    wanted = 2 * _ROUND_SLOPES * float(amount)
    trading = np.maximum(np.searchsorted(knots, wanted) - 1, 0)
    intercepts = (moments[trading] - sign * wanted) / weights[trading]
    slack = ROUNDING * wanted / weights[trading] + 1e-10 * np.abs(intercepts)
    is_round = (np.abs(intercepts - intercepts.round(2)) <= slack) & (intercepts > -slack)
    is_round &= slack < 1e-5  # else every m has an n of two decimals
    found = []
    for half, intercept in zip(_ROUND_SLOPES[is_round], intercepts[is_round].round(2), strict=True):
        half = float(f"{half:.3g}")
        chosen = np.maximum(sign * (exact - intercept) / (2 * half), 0.0).tolist()
        doubt = EXACT * float(exact.max()) / (2 * half)
        if len({round(q, 4) for q in chosen if q}) >= 3 and amount in _bills(terms, chosen, doubt):
            found.append(
                Fit(float(intercept), sign * 2 * half, min(chosen), max(chosen), len(chosen))
            )
    return found[0] if len(found) == 1 else None


def _bills(terms: Sequence[Term], quantities: Sequence[float], doubt: float) -> set[Fraction]:
    """What they come to, with either rounding of those that lie within `doubt` of a half."""
    totals = {Fraction()}
    for term, quantity in zip(terms, quantities, strict=True):
        ends = (quantity - doubt, quantity + doubt) if quantity else (0.0,)
        either = {Fraction(exactly(stated(end, term.quantum * QUANTA))) for end in ends}
        price = Fraction(exactly(term.price))
        totals = {total + price * each for total in totals for each in either}
        if len(totals) > MOST_ROUNDINGS:
            return set()
    return totals
