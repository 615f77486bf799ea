"""Ways to recover others' quantities and marginal prices from one observer's view alone."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple, get_args

from dadp.audit.fitting import Point
from dadp.audit.views import View
from etc_server.paper.clearing import Clearing
from etc_server.paper.settlement import next_prices
from protocol import messages as m
from protocol.terms import ROLES, Algorithm, Carrier, Role, Rules

Sides = Mapping[tuple[int, str, str], list[str]]
"""Who traded on a short side, by period, carrier and role. That much is taken to be public."""


class Subject(NamedTuple):
    """The agent and carrier that an attack learns about."""

    name: str
    role: Role
    carrier: Carrier
    is_named: bool = True
    """Else it is whoever else was on that side, who may be another agent in each period."""


Points = dict[Subject, list[Point]]


def _role(line: m.Line) -> Role:
    return "la" if isinstance(line, m.DemandLine) else "esp"


def from_own_bids(view: View) -> Points:
    """Return the points on marginal curves that the ETC reads from each bid and its signal."""
    points: Points = defaultdict(list)
    for (name, when), bid in view.bids.items():
        for line in view.signals[name, when]:
            if line.carrier in bid.bids:
                quantity = line.quantity(bid.bids[line.carrier])
                rounding = 1e-14 * line.total if _role(line) == "esp" else 0.0
                quantity = quantity if quantity > rounding else 0.0
                if math.isfinite(marginal := line.price_line().at(quantity)):
                    points[Subject(name, _role(line), line.carrier)].append(
                        Point(quantity, marginal)
                    )
    return points


def from_own_awards(view: View) -> Iterator[tuple[Subject, Point]]:
    """Yield the quantity and price of each cleared award in the view."""
    for award, line, signal in _cleared(view):
        yield (
            Subject(award.name, _role(signal), line.carrier),
            Point(line.quantity, line.price or 0.0),
        )


def _cleared(view: View) -> Iterator[tuple[m.Award, m.AwardLine, m.Line]]:
    for award in view.awards.values():
        signals = {line.carrier: line for line in view.last_lines(award)}
        for line in award.lines:
            if line.status == "cleared" and line.carrier in signals:
                yield award, line, signals[line.carrier]


def _side_and_volume(signal: m.Line) -> tuple[int, float]:
    """Return the number of agents on a side and the volume, read from a last signal.

    It gives them away because μ = λ·Σ(1 − z/T) and ω = λ·Σ(1 + x/K).
    """
    ratio = signal.shadow_price / signal.price_line().price
    if isinstance(signal, m.SupplyLine):
        return round(ratio - 1 / (signal.sellers - 2)), signal.total
    count = round(ratio + 0.95)
    return count, (count - ratio) * signal.total


def from_totals(view: View, sides: Sides) -> Iterator[tuple[Subject, Point]]:
    """Yield the quantity that a side's total gives away where all of it but one agent is known."""
    cleared = sorted(_cleared(view), key=lambda item: item[1].carrier)
    for carrier, group in groupby(cleared, key=lambda item: item[1].carrier):
        members = list(group)
        volume, price = _side_and_volume(members[0][2])[1], members[0][1].price or 0.0
        for role in ROLES:
            own = [member for member in members if _role(member[2]) == role]
            names = sides.get((view.period, carrier, role), [])
            others = [name for name in names if name not in view.awards]
            count = _side_and_volume(own[0][2])[0] if own else len(names)
            if count == len(own) + 1:
                name = others[0] if len(others) == 1 else f"the other {role.upper()}"
                rest = max(volume - sum(line.quantity for _, line, _ in own), 0.0)
                yield (
                    Subject(name, role, carrier, is_named=len(others) == 1),
                    Point(rest if rest > 1e-7 * volume else 0.0, price),
                )


def from_final_bids(view: View) -> Iterator[tuple[Subject, Point]]:
    """Yield every quantity, from the published final bids and the volume, by (11) and (6)."""
    known = {line.carrier: (award, line, signal) for award, line, signal in _cleared(view)}
    for carrier, (award, line, signal) in known.items():
        bulletin, price = view.bulletins.get((award.run, award.round)), line.price or 0.0
        volume = _side_and_volume(signal)[1]
        for market in bulletin.markets if bulletin else ():
            if market.carrier != carrier or not (market.la and market.esp):
                continue
            mu = sum(market.la.values()) / volume
            for name, bid in market.la.items():
                yield Subject(name, "la", carrier), Point(bid / mu, price)
            sellers = len(market.esp)
            omega = sum(market.esp.values()) / (volume * (sellers - 1)) if sellers > 1 else math.inf
            for name, offer in market.esp.items():
                quantity = volume - offer / omega
                if quantity <= 1e-7 * volume:
                    quantity = math.copysign(0.0, quantity)
                yield Subject(name, "esp", carrier), Point(quantity, price)


class Replay:
    """The ETC's updates follow from the bids alone, so whoever sees every bid can make them too.

    That gives each rival's signal, and with it a point on its marginal curve in every round.
    """

    def __init__(self) -> None:
        self.last_prices: dict[Carrier, float] = {}

    def points(self, view: View) -> Points:
        """Return the points on rivals' marginal curves that replaying this period's bids yields."""
        points: Points = defaultdict(list)
        if view.rules is None or (
            view.rules.publish_bids != "every-round" and len(view.bulletins) < 2
        ):
            return points
        public = {
            key: getattr(view.rules, key)
            for key in ("price_cap", "price_floor", "tolerance", "penalty")
        }
        carried = self.last_prices
        for _, group in groupby(view.bulletins.values(), key=lambda b: (b.run, b.attempt)):
            rounds = list(group)
            first = (
                line
                for (_, when), lines in view.signals.items()
                if when == (rounds[0].run, rounds[0].round)
                for line in lines
            )
            hinted = carried | {
                line.carrier: float(f"{line.price_line().price:.10g}") for line in first
            }
            # It is not told the algorithm or where the ETC starts, so it tries each.
            tries = [
                self._follow(view, rounds, replace(Rules(**public), algorithm=algorithm), start)
                for algorithm in get_args(Algorithm)
                for start in {repr(each): each for each in (carried, {}, hinted)}.values()
            ]
            _, found, prices = max(tries, key=lambda attempt: attempt[0])
            self.last_prices = prices
            for subject, new in found.items():
                points[subject] += new
        return points

    def _follow(
        self, view: View, rounds: list[m.Bulletin], rules: Rules, start: dict[Carrier, float]
    ) -> tuple[int, Points, dict[Carrier, float]]:
        """Return for how many rounds a guess is proved, its points, and the next start prices."""
        clearing = Clearing(_entries(rounds), rules, start)
        own = {name for name, _ in view.signals}
        points: list[Points] = []
        proved = 0
        for bulletin in rounds:
            bids: dict[str, dict[Carrier, float]] = defaultdict(dict)
            for market in bulletin.markets:
                for name, bid in (market.la | market.esp).items():
                    bids[name][market.carrier] = bid
            lines = {} if clearing.over else clearing.lines()
            asked = {name: {line.carrier for line in each} for name, each in lines.items()}
            if asked != {name: set(bid) for name, bid in bids.items()}:
                break
            pairs = [
                (lines.get(name, []), real)
                for name in own
                if (real := view.signals.get((name, (bulletin.run, bulletin.round))))
            ]
            if not all(_alike(*pair) for pair in pairs):
                break
            clearing.advance(bids)
            points.append(_read_off(clearing) if len(points) < 2000 else {})
            if pairs or (clearing.outcomes is not None and bulletin.final):
                proved = len(points)
        merged: Points = defaultdict(list)
        for each in points[:proved]:
            for subject, point in each.items():
                merged[subject] += point
        return proved, merged, next_prices(clearing)


def _entries(rounds: list[m.Bulletin]) -> dict[str, tuple[Role, list[Carrier]]]:
    """Return the role and the carriers of each agent that these bulletins name."""
    entries: dict[str, tuple[Role, list[Carrier]]] = {}
    for market in (market for bulletin in rounds for market in bulletin.markets):
        for role, names in zip(ROLES, (market.la, market.esp), strict=True):
            for name in names:
                _, carriers = entries.setdefault(name, (role, []))
                if market.carrier not in carriers:
                    carriers.append(market.carrier)
    return entries


def _alike(guessed: list[m.Line], real: list[m.Line]) -> bool:
    return len(guessed) == len(real) and all(
        math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-9 * guess.total if place == 0 else 0.0)
        for guess, line in zip(guessed, real, strict=True)
        for place, (a, b) in enumerate(zip(guess[1:6], line[1:6], strict=True))
    )


def _read_off(clearing: Clearing) -> Points:
    points: Points = {}
    for carrier, replies in clearing.replies.items():
        book = clearing.books[carrier]
        pairs = zip(book.names, replies.quantity.tolist(), replies.marginal.tolist(), strict=True)
        for place, (name, quantity, marginal) in enumerate(pairs):
            if abs(marginal) < 1e3 * (clearing.rules.price_cap - clearing.rules.price_floor):
                role: Role = "la" if place < book.las.stop else "esp"
                points[Subject(name, role, carrier)] = [Point(quantity, marginal)]
    return points
