"""The likeliest way to read flows that their words leave open, and the evidence to show for it."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import combinations, product

import numpy as np

from dadp.invoices.findings import COMMENT
from dadp.invoices.flows import Fitter, Flow, signed
from dadp.invoices.meter_keys import Entry
from dadp_io.arrays import Array
from dadp_io.time.intervals import SLACK
from dadp_io.units import MEASURES

BY_TURNS = 0.25
"""Times of use meet in no more than this share of the periods in which either counts."""
NIGHT, MIDDAY = (22, 4), (9, 17)
"""Hours in which the sun gives nothing, and those in which it gives most."""
DARK = 0.002
"""The share of its energy that a solar plant may seem to give at night."""
CLOSE = 0.2
"""Readings follow the awards if they miss them by no more than this share of their changes."""
MOST_TRIED = 7
"""Flows, for which every choice of directions is held against the awards."""
FITS = 2
"""Readings are of the awards' size if their sum is within this factor."""
_SIGNS = {"import": 1, "export": -1, "ignore": 0}


def by_turns(flows: Sequence[Flow]) -> bool:
    """Say whether flows seldom count in the same period."""
    counting = np.asarray(sum(flow.energy != 0 for flow in flows))
    return bool((counting > 1).sum() <= BY_TURNS * (counting > 0).sum())


def are_siblings(one: Flow, other: Flow) -> bool:
    """Say whether two headings differ just in a number or a letter, as those of phases do."""
    names = one.first.name, other.first.name
    first, second = (re.sub(r"\d|(?<![^\W_])[a-cA-C](?![^\W_]|[+-])", "", name) for name in names)
    return first == second and names[0] != names[1]


def is_solar(energy: Array, flows: Sequence[Flow], fitter: Fitter) -> bool:
    """Say whether energy comes only in daylight, though some of the flows are read at night."""
    hours = fitter.hour_of_day(np.arange(0.5, len(energy), dtype=np.float64))
    if hours is None or not energy.any():
        return False
    covered = np.asarray(sum(flow.share for flow in flows)) > 0
    night = covered & ((hours >= NIGHT[0]) | (hours < NIGHT[1]))
    midday = (hours >= MIDDAY[0]) & (hours < MIDDAY[1])
    dark_at_night = night.any() and energy[night].sum() <= DARK * energy.sum()
    return bool(dark_at_night and energy[midday].sum() > energy.sum() / 2)


def evidence(flow: Flow, fitter: Fitter) -> str:
    """Say how much a flow holds, and when."""
    party, values = flow.first.meter.party, flow.first.values[~np.isnan(flow.first.values)]
    if flow.first.is_vague and flow.first.beside_others and len(values):
        ends = dict.fromkeys(f"{end:g}" for end in (values.min(), values.max()))
        return f"for {party} it holds {' to '.join(ends)} in each row"
    when = f"in {np.count_nonzero(flow.energy)} of {fitter.count} periods"
    when = "only in daylight" if is_solar(flow.energy, [flow], fitter) else when
    return f"for {party} it holds {flow.energy.sum():.4g} {fitter.frame.unit.name}, {when}"


def direction_entries(
    flows: Sequence[Flow], fitter: Fitter, by_label: bool = False
) -> Iterator[tuple[Flow, Entry]]:
    """Yield the keys that give each of a meter's flows its likeliest direction.

    With `by_label` they are parts of one column, which take turns whichever way they go.
    """
    worded = [f for f in flows if f.direction and not f.first.unclear_label]
    ways, basis = _by_shape(flows, worded, fitter, by_label), "a guess"
    if fitting := _by_awards(flows, worded, fitter):
        ways, basis = fitting, "a guess that fits the awards"
    for flow, way in ways.items():
        if flow.is_named or way == "net export":
            continue
        comment = f"{basis}: {evidence(flow, fitter)}"
        if way == "ignore":
            comment += ", which is then not billed"
        elif flow in worded and not flow.first.said.behind_meter:
            comment = "as its words say"
        yield flow, {"direction": way, COMMENT: comment}


def _by_shape(
    flows: Sequence[Flow], worded: list[Flow], fitter: Fitter, by_label: bool
) -> dict[Flow, str]:
    """Return each flow's likeliest direction, by its words and by when it counts."""
    others = sorted((f for f in flows if f not in worded), key=lambda f: bool(f.first.said.unknown))
    solar = [flow for flow in flows if is_solar(flow.energy, flows, fitter)]
    if worded and all(flow.first.said.behind_meter for flow in worded):
        # Import and export at the grid take turns, and win over consumption and production.
        pairs = [p for p in combinations(others, 2) if (p[0] in solar) != (p[1] in solar)]
        pair = min(pairs, key=lambda p: np.count_nonzero(p[0].energy * p[1].energy), default=None)
        if pair and by_turns(pair):
            at_grid = {flow: "export" if flow in solar else "import" for flow in pair}
            return dict.fromkeys(flows, "ignore") | at_grid
    ways, taken = dict[Flow, str](), dict[str, Flow]()
    worded = sorted(worded, key=lambda f: (not f.is_named, not f.first.said.behind_meter))
    for flow in [*worded, *others]:
        way = flow.direction if flow in worded else None
        if way is None:
            takes_turns = "import" in taken and by_turns([taken["import"], flow])
            is_other_way = takes_turns and not (by_label or solar)
            way = "export" if flow in solar or is_other_way else "import"
            way = "net" if (flow.energy < 0).any() and not taken else way
        first = taken.get("net") or taken.setdefault(way, flow)
        is_labelled = flow.first.column == first.first.column
        is_part = is_labelled or are_siblings(flow, first) or by_turns([first, flow])
        ways[flow] = way if is_part else "ignore"
    return ways


def _by_awards(flows: Sequence[Flow], worded: list[Flow], fitter: Fitter) -> dict[Flow, str] | None:
    """The directions with which the flows follow the awards' ups and downs, if there are any."""
    awards = fitter.awards(flows[0].first)
    if awards is None or len(flows) > MOST_TRIED:
        return None
    if any(flow.direction not in (None, *_SIGNS) for flow in flows):
        return None

    def open_to(flow: Flow) -> list[str]:
        if flow not in worded:
            return list(_SIGNS)
        stated = flow.direction or ""
        return [stated] if flow.is_named else [stated, "ignore"]

    choices = [open_to(flow) for flow in flows]
    energies = np.array([flow.energy for flow in flows])

    def misfit(ways: Sequence[str]) -> float:
        return float(np.abs(np.dot([_SIGNS[way] for way in ways], energies) - awards).sum())

    best = min(product(*choices), key=misfit)
    follows = misfit(best) < CLOSE * np.abs(awards - awards.mean()).sum() - SLACK
    return dict(zip(flows, best, strict=True)) if follows else None


def fitting_readings(flows: Sequence[Flow], fitter: Fitter) -> list[tuple[str, Entry]]:
    """Return the other readings that fit the size of the awards, in words and keys, best first."""
    awards, found = fitter.awards(flows[0].first), []
    if awards is None:
        return []
    for words, keys in _other_readings(flows, fitter):
        others = [fitter.refitted(flow, keys) for flow in flows]
        covered = np.minimum.reduce([other.share for other in others]) > 0
        net = np.asarray(sum(signed(other, other.energy) for other in others))
        size, due = np.abs(net[covered]).sum(), np.abs(awards[covered]).sum()
        if due / FITS < size < due * FITS:
            found.append((abs(math.log(size / due)), words, keys))
    return [(words, keys) for _, words, keys in sorted(found, key=lambda each: each[0])]


def _other_readings(flows: Sequence[Flow], fitter: Fitter) -> Iterator[tuple[str, Entry]]:
    first, own = flows[0].first, flows[0].unit
    for unit in sorted(MEASURES.values(), key=lambda unit: unit != own):
        is_thousandfold = round(abs(math.log10(unit.kwh / own.kwh)), 6) in (0, 3)
        may_be_power = not (first.said.unit or first.said.register) and fitter.frame.hours
        if is_thousandfold and (unit.is_power == own.is_power or may_be_power):
            yield f"as {unit.name}", {"unit": unit.name}
    if not (first.said.register or own.is_power or "registers" in first.told):
        falls = len(flows) == 1 and flows[0].direction is None
        yield "as a register", {"registers": True} | ({"direction": "net"} if falls else {})
    # Only a factor that the file names is tried, since some factor always fits.
    named = re.findall(r"\d+(?:[.,]\d+)?", f"{first.name} {first.title.unknown}")
    factors = {*flows[0].factors, *(float(text.replace(",", ".")) for text in named)} - {0, 1}
    for scale in sorted({each for factor in factors for each in (factor, 1 / factor)}):
        yield f"multiplied by {scale:g}", {"scale": float(f"{scale:.12g}")}
