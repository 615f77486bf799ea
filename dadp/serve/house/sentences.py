"""The next hours in a few plain sentences."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from agents.devices.names import capitalised, in_a_sentence
from agents.house.plan_file import PlanRow, Source
from dadp.serve.house.outlook import INDOORS, Outlook, rounded

MOST_EVENTS = 5
WORTH_TELLING = 0.05
"""Of a store's capacity. A smaller move is only in the chart, unless it is strong or under way."""
STRONG = 0.25
"""Of the plan's largest power."""
LONGEST_PAUSE = 1.0
"""Hours. A store that goes on the same way after so long a rest has one sentence for both."""
ALIKE = 0.05
"""Of the range of prices. Those that near the lowest or the highest count with it."""
_SOURCES: dict[Source, str] = {
    "award": "{} this is agreed in the market.",
    "advice": "{} it is a forecast, which each auction may change.",
    "alone": "{} it is planned alone, at the retailer's prices.",
}


class _Move(NamedTuple):
    way: str
    """It charges, supplies, is away or rests."""
    rows: list[PlanRow]
    energy: float


def sentences(outlook: Outlook) -> list[str]:
    """Return what the stores do in the order of time, and then the warmth and the prices."""
    moves = [(name, move) for name in outlook.stores for move in _moves(outlook, name)]
    moves.sort(key=lambda each: each[1].rows[0].period)
    told = [_told(outlook, name, move) for name, move in moves[:MOST_EVENTS]]
    return [*told, *_warmth(outlook), *_prices(outlook)]


def how_firm(outlook: Outlook) -> str:
    """Return how far the plan is agreed, and what the rest of it is."""
    return " ".join(
        _SOURCES[source].format(outlook.span(rows)) for source, rows in outlook.by_source()
    )


def _steps(outlook: Outlook, name: str) -> Iterator[_Move]:
    """Yield a move for each period. A store of heat draws no power, so its levels tell."""
    rows = [row for row in outlook.rows if name in row.level]
    energies = [outlook.power(row, name) * outlook.units.hours for row in rows]
    if rows and outlook.stores[name].kind == "heat_store":
        energies = [0.0, *(b.level[name] - a.level[name] for a, b in pairwise(rows))]
    for row, energy in zip(rows, energies, strict=True):
        way = "charges" if energy > 0 else "supplies" if energy < 0 else "rests"
        yield _Move("away" if name in row.away else way, [row], abs(energy))


def _joined(way: str, moves: Sequence[_Move]) -> _Move:
    rows = [row for move in moves for row in move.rows]
    return _Move(way, rows, sum(move.energy for move in moves if move.way == way))


def _moves(outlook: Outlook, name: str) -> list[_Move]:
    """A short rest or a slight move the other way does not end a move."""
    least = WORTH_TELLING * outlook.stores[name].capacity
    moves: list[_Move] = []
    for way, steps in groupby(_steps(outlook, name), lambda step: step.way):
        moves.append(_joined(way, list(steps)))
        earlier = [place for place, move in enumerate(moves[:-1]) if move.way == way]
        if earlier and way in ("charges", "supplies"):
            pause = moves[earlier[-1] + 1 : -1]
            is_short = sum(len(each.rows) for each in pause) * outlook.units.hours <= LONGEST_PAUSE
            if is_short and all(each.way != "away" and each.energy < least for each in pause):
                moves[earlier[-1] :] = [_joined(way, moves[earlier[-1] :])]
    return [move for move in moves if move.energy > least or _stands_out(outlook, name, move)]


def _stands_out(outlook: Outlook, name: str, move: _Move) -> bool:
    if move.way in ("away", "rests"):
        return move.way == "away"
    strongest = max(abs(outlook.power(row, name)) for row in move.rows)
    return move.rows[0] is outlook.present or strongest > STRONG * outlook.peak


def _told(outlook: Outlook, name: str, move: _Move) -> str:
    who = in_a_sentence(name)
    opening, last = f"{outlook.span(move.rows)} {who}", move.rows[-1]
    if move.way == "away":
        begins = move.rows[0].start
        if last is not outlook.rows[-1] or begins is None:
            return f"{opening} is away."
        if move.rows[0] is outlook.present:  # its return is not in sight
            return f"{capitalised(who)} is away all this time."
        return f"At {outlook.time(begins)} {who} leaves."
    level = outlook.level(last, name)
    amount = f"{rounded(level)}\xa0{outlook.units.energy}"
    if move.way == "charges":
        return f"{opening} charges to {amount}."
    gives = "heat" if outlook.stores[name].kind == "heat_store" else "power"
    return f"{opening} supplies {gives}, {f'down to {amount}' if level else 'until it is empty'}."


def _warmth(outlook: Outlook) -> Iterator[str]:
    if known := [row.level[INDOORS] for row in outlook.rows if INDOORS in row.level]:
        low, high = f"{min(known):.1f}", f"{max(known):.1f}"
        warm = f"at {low}" if low == high else f"between {low} and {high}"
        yield f"Indoors it stays {warm}\xa0°C."


def _longest_run(rows: Sequence[PlanRow], periods: set[int]) -> list[PlanRow]:
    runs = groupby(rows, lambda row: row.period in periods)
    return max((list(run) for is_among, run in runs if is_among), key=len)


def _prices(outlook: Outlook) -> Iterator[str]:
    costs = {row.period: cost for row in outlook.rows if (cost := outlook.cost(row)) is not None}
    if len(costs) < 2:
        return
    low, high, unit = min(costs.values()), max(costs.values()), outlook.units.energy
    if outlook.money(low) == outlook.money(high):
        yield f"A {unit} costs {outlook.money(low)} throughout."
        return
    for word, extreme in ("cheapest", low), ("dearest", high):
        near = {p for p, cost in costs.items() if abs(cost - extreme) <= ALIKE * (high - low)}
        rows = _longest_run(outlook.rows, near)
        prices = [costs[row.period] for row in rows]
        about = "" if len(set(map(outlook.money, prices))) == 1 else "about "
        mean = outlook.money(sum(prices) / len(prices))
        yield f"{outlook.span(rows)} power is {word}, at {about}{mean} a {unit}."
