"""Curves that are valid by themselves, but not in this market, or not what their author means."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.participant import CurveSpec, Participant
from dadp_io.arrays import Array
from dadp_io.fields import Fields
from dadp_io.notes import Note, warning
from dadp_io.series.reader import UNIT_DOUBTS
from protocol.terms import MAX_QUANTITY, Role, Rules

Periods = NDArray[np.bool_]
"""For each period, whether something holds in it. What never changes has one entry."""


class Span(NamedTuple):
    """A span is a curve's lowest and highest marginal price between its limits, by period."""

    lowest: Array
    highest: Array
    is_free: Periods
    """Whether its limits differ, so that the price decides anything."""


def check_bounds(
    fields: Fields, participant: Participant, key: str, rules: Rules, notes: list[str]
) -> None:
    """Hold one curve against the price cap and the price floor."""
    role, spec = participant.all_curves[key]
    lowest, highest, is_free = _span(spec, role)
    curve, cap = f"{participant.name}'s {key} curve", f"the price cap of {rules.price_cap:g}"
    beyond = is_free & (lowest > rules.price_cap)
    if beyond.any():
        of_units = (n for n in notes if isinstance(n, Note) and n.code in UNIT_DOUBTS)
        remedy = "Raise `price_cap`, or check its units."
        remedy += "".join(f" {note.text}." for note in list(of_units)[-2:])
        fields.fault(key, f"lies wholly beyond {cap}{_first(beyond)}. {remedy}", "beyond-cap")
    elif (is_free & (highest > rules.price_cap)).any():
        notes.append(warning("beyond-cap", f"part of {curve} lies beyond {cap}"))

    below = is_free & (lowest < rules.price_floor)
    if role == "la":
        # A value that runs down to 0 passes any floor above 0, as its author will expect.
        below = below & ((lowest < 0) | (highest < rules.price_floor))
    if below.any():
        effect = "is never bought" if role == "la" else "must be sold or spilt at the floor"
        text = (
            f"{curve} goes down to {lowest[below].min():g}, below the `price_floor` of "
            f"{rules.price_floor:g}{_when(below)}. No price can follow it, so that part {effect}. "
            "Lower `price_floor`, or check the units"
        )
        notes.append(warning("below-floor", text))


def bid_warnings(participant: Participant) -> Iterator[Note]:
    """Warn of an LA's curves that will not bid as they seem to."""
    if participant.role != "la":
        return
    for carrier, spec in participant.curves.items():
        heats_building = carrier == "heat" and participant.building
        if not (spec.steps or spec.custom or heats_building):
            yield from _negative_bids(f"{participant.name}'s {carrier} curve", spec)
    bid = participant.curves.get("power")
    for offer in participant.owned("generation"):
        if bid and not (bid.custom or offer.custom):
            yield from _self_trade(participant.name, bid, offer)


def _negative_bids(curve: str, spec: CurveSpec) -> Iterator[Note]:
    alpha, beta, low, high = _side_by_side(spec.linear, spec.quadratic, spec.min, spec.max or 0.0)
    if spec.max is None:
        idle = alpha < 0
        if idle.any():
            text = f"{curve} bids below 0 and has no `max`, so it buys only its `min`{_when(idle)}"
            yield warning("negative-bid-without-max", f"{text}. Give it a `max`")
    elif (alpha <= 0).any():
        flat = (alpha >= 0) & (2 * beta * high > alpha) & (low < high)
        if flat.any():
            text = (
                f"{curve} is flat past its peak, so it bids 0 there and no less{_when(flat)}. For "
                "bids that fall below 0, give `steps`, or an `alpha` below 0"
            )
            yield warning("flat-past-peak", text)


def _self_trade(name: str, bid: CurveSpec, offer: CurveSpec) -> Iterator[Note]:
    """A household is meant to use its own plant, and a retailer is not. A retailer shows by a bid
    that is below its offer at other times, or by two flat prices with limits that never change."""
    if np.any(bid.min):
        return
    buying, selling = _span(bid, "la"), _span(offer, "esp")
    value, cost, buys, sells = _side_by_side(
        buying.highest, selling.lowest, buying.is_free, selling.is_free
    )
    both = (buys > 0) & (sells > 0)
    crossed = both & (value > cost)
    if not crossed.any():
        return
    is_flat = all(np.array_equal(span.lowest, span.highest) for span in (buying, selling))
    most_bought, most_sold = _side_by_side(_most(bid), _most(offer))
    is_standing = np.ptp(most_bought) == np.ptp(most_sold) == 0 and most_sold[0] >= most_bought[0]
    if (both & ~crossed).any() or (is_flat and is_standing and cost.any()):
        first = int(crossed.argmax())
        text = (
            f"{name} bids {value[first]:g} for power and offers its `generation` at "
            f"{cost[first]:g}, so it trades with itself{_when(crossed)}. If it is a retailer, the "
            "others do not get those prices: keep its bid at or below its offer"
        )
        yield warning("trades-with-itself", text)


def _span(spec: CurveSpec, role: Role) -> Span:
    prices = [price for _, price in spec.steps] or [spec.linear, spec.quadratic]
    low, high, *terms = _side_by_side(spec.min, _most(spec), *prices)
    if spec.steps:
        return Span(np.min(terms, axis=0), np.max(terms, axis=0), low != high)
    linear, quadratic = terms
    last = low if spec.max is None else high
    if role == "esp":
        return Span(linear + 2 * quadratic * low, linear + 2 * quadratic * last, low != high)
    flat_at = np.where(linear >= 0, 0.0, -np.inf)
    highest = np.maximum(linear - 2 * quadratic * low, flat_at)
    lowest = np.maximum(linear - 2 * quadratic * high, flat_at)
    if spec.max is None:
        lowest = np.minimum(highest, 0.0)
    return Span(lowest, highest, low != high)


def _most(spec: CurveSpec) -> float | tuple[float, ...]:
    return MAX_QUANTITY if spec.max is None else spec.max


def _side_by_side(*series: float | tuple[float, ...] | Array | Periods) -> list[Array]:
    """Return the series as arrays of one length: that of the shortest that changes, or else 1."""
    arrays = [np.array(each, dtype=float, ndmin=1) for each in series]
    length = min((len(each) for each in arrays if len(each) > 1), default=1)
    return [np.broadcast_to(each[:length], length) for each in arrays]


def _first(periods: Periods) -> str:
    return f" in period {periods.argmax() + 1}" if len(periods) > 1 else ""


def _when(periods: Periods) -> str:
    if periods.all():
        return ""
    more = periods.sum() - 1
    return _first(periods) + (f" and {more} more" if more else "")
