"""Which flows of one meter are billed, and which way each goes.

Every flow is billed, or is left out with the reason. Where neither its words nor its figures
decide, the meter is refused with the lines that name its columns outright.
"""

import re
from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np

from dadp.invoices.findings import COMMENT, Findings, MeterFault
from dadp.invoices.flows import Fitter, Flow
from dadp.invoices.guesses import (
    BY_TURNS,
    are_siblings,
    by_turns,
    direction_entries,
    evidence,
    fitting_readings,
    is_solar,
)
from dadp_io.arrays import Array
from dadp_io.notes import listing
from dadp_io.time.intervals import SLACK

SAME = 0.02
"""Two columns that differ by less than this share are the same energy, but for rounding."""
STEADY, FAR_ABOVE = 0.2, 20
"""Figures that waver by less than this share, and lie so far above the energies, are none."""
NETS = "net", "net export"


class Choice:
    """Chooses among the flows of one meter. `billed` then holds those that count."""

    def __init__(self, flows: list[Flow], fitter: Fitter, findings: Findings) -> None:
        self.billed, self.fitter, self.findings = list(flows), fitter, findings
        self.doubted: list[Flow] = []
        """Those that were left out with a warning."""
        channel = flows[0].first
        self.awards = fitter.awards(channel)
        if len(flows) > 1 or channel.said.odd_unit:
            self._drop_unclear()
            self._drop_empty()
            self._drop_behind_meter()
            self._one_of_each("import")
            self._one_of_each("export")
            self._across_directions()
            for direction in (*NETS, None):
                self._one_of_each(direction)
        for flow in self.billed:
            if flow.fault:
                raise flow.fault
        if plain := self.going(None):
            self._guess_direction(plain)
        self._warn_of_mixed_places()

    def going(self, *directions: str | None) -> list[Flow]:
        """Return the billed flows that have one of these directions."""
        return [flow for flow in self.billed if flow.direction in directions]

    def _leave(self, flow: Flow, reason: str, doubt: bool = False) -> None:
        """Leave a flow out with the reason, unless the tariff gives its direction."""
        if not flow.is_named:
            self.billed.remove(flow)
            if doubt:
                self.doubted.append(flow)
            for channel in flow.channels:
                entry = (
                    {**channel.selector, COMMENT: evidence(flow, self.fitter)} if doubt else None
                )
                self.findings.leave_out(channel.name, reason, entry)

    def _drop_unclear(self) -> None:
        """Leave out columns that may be no energy: no word says so, or their unit is not known."""
        flows = list(self.billed)
        has_clear = not all(map(_is_unclear, flows))
        for flow in flows:
            if flow.is_named or not _is_unclear(flow):
                continue
            channel = flow.first
            alike = [
                each for each in flows if each.direction == flow.direction and each is not flow
            ]
            is_steady = _is_steady(flow) and channel.is_vague
            unit_elsewhere = not flow.direction or any(other.first.states_unit for other in alike)
            if is_steady and (has_clear or not all(map(_is_steady, flows))):
                self._drop_constant(flow)
            elif has_clear and set(channel.values[~np.isnan(channel.values)]) == {1, -1}:
                raise MeterFault(
                    "unclear-columns",
                    f"has only 1 and -1 under {channel.name!r}, which may be the readings' sign",
                    'Give each reading its sign, or that column direction = "ignore".',
                )
            elif has_clear and channel.is_vague and _hovers(flow, flows):
                self._leave(flow, "its figures are not those of energy")
            elif has_clear and (channel.is_vague or unit_elsewhere):
                self._leave(flow, "nothing says that it is energy", doubt=True)
            # Brackets that differ between columns of one direction hold no unit, but a band.
            elif channel.said.odd_unit and not (flow.direction and alike):
                raise self._unknown_unit(flow)

    def _drop_constant(self, flow: Flow) -> None:
        """Leave out a column that never changes, and keep its figure as a possible multiplier."""
        figure = float(np.nanmax(np.concatenate([each.values for each in flow.channels])))
        seconds = round(flow.step * flow.first.placed.length)
        if figure in (0, 1, seconds, seconds / 60):  # a flag, or the length of a row
            self._leave(flow, "it never changes")
            return
        self._leave(flow, "it never changes; a multiplier needs `scale`", doubt=True)
        for other in self.billed:
            other.factors = [*other.factors, abs(figure)]

    def _unknown_unit(self, flow: Flow) -> MeterFault:
        """Return the refusal, with the unit that fits the awards best."""
        fitting = (keys for _, keys in fitting_readings([flow], self.fitter))
        unit = next((keys["unit"] for keys in fitting if "unit" in keys), flow.unit.name)
        keys = {"unit": unit, COMMENT: f"a guess: {evidence(flow, self.fitter)}"}
        return MeterFault(
            "unknown-unit",
            f"has readings of {flow.first.name!r}, whose unit is not known",
            "Head them with a unit that dadp knows, such as `(kWh)`, or name it below.",
            entries=flow.entries(**keys),
        )

    def _drop_empty(self) -> None:
        for flow in list(self.billed):
            is_one_way = flow.direction in ("import", "export")
            is_only = is_one_way and self.going(flow.direction) == [flow]
            if len(self.billed) == 1 or is_only or flow.fault:
                continue
            if not flow.share.any():
                self._leave(flow, "it has no reading in these periods")
            elif not (flow.direction or flow.energy.any() or flow.first.said.band):
                others = [other for other in self.billed if other is not flow]
                if any(other.share.sum() >= flow.share.sum() for other in others):
                    self._leave(flow, "it holds nothing but 0")

    def _drop_behind_meter(self) -> None:
        """Beside what passed the grid connection, consumption and production are not billed."""
        behind = [f for f in self.billed if f.first.said.behind_meter and not f.is_named]
        at_grid = [f for f in self.going("import", "export") if f not in behind]
        if not any(
            (one.direction, one.first.said.band, _kind(one))
            == (other.direction, other.first.said.band, _kind(other))
            and _overlap(one, other)
            for one in behind
            for other in at_grid
        ):
            return
        if not {flow.direction for flow in behind} <= {flow.direction for flow in at_grid}:
            raise self._unclear([*behind, *at_grid])
        for flow in behind:
            self._leave(flow, "another column has what passed the grid connection")

    def _one_of_each(self, direction: str | None) -> None:
        """Of flows that go the same way, keep one, or else parts that add up."""
        flows = self.going(direction)
        if len(flows) < 2:
            return
        best = max(flows, key=_rank)
        same_kind = sum(flow.energy for flow in flows if _kind(flow) == _kind(best))
        for flow in flows:
            if _kind(flow) != _kind(best) and (_overlap(flow, best) or flow.fault):
                agrees = flow.unit.is_power or _repeats(flow, np.asarray(same_kind))
                self._leave(flow, "another column measures the same", doubt=not agrees)
        flows = self.going(direction)
        if total := next((flow for flow in flows if _is_total(flow, flows)), None):
            for flow in flows:
                if flow is not total:
                    self._leave(flow, "another column includes it")
        flows = self.going(direction)
        if not any(flow.fault for flow in flows) and not _add_up(flows):
            raise self._unclear(flows)

    def _across_directions(self) -> None:
        """Import and export together win over a net column, and that over one way alone."""
        imports, exports = self.going("import"), self.going("export")
        nets = self.going(*NETS) or [f for f in self.going(None) if (f.energy < 0).any()]
        has_named_net = any(flow.is_named for flow in nets)
        if imports and exports and not has_named_net:
            into, out = (np.asarray(sum(np.abs(f.energy) for f in fs)) for fs in (imports, exports))
            for flow in self.going(*NETS, None):
                follows = (_repeats(flow, each) for each in (into - out, out - into, into, out))
                is_known = any(follows) or _is_plain_power(flow)
                self._leave(flow, "import and export are billed instead", doubt=not is_known)
        elif nets and (has_named_net or not any(f.is_named for f in imports + exports)):
            for flow in [flow for flow in self.billed if flow not in nets]:
                way = np.maximum(nets[0].energy * (-1 if flow.direction == "export" else 1), 0)
                is_part = bool(flow.direction and nets[0].direction) or _repeats(flow, way)
                self._leave(flow, "a net column is billed instead", doubt=not is_part)
        elif imports or exports:
            self._beside_one_way(imports or exports)

    def _beside_one_way(self, one_way: list[Flow]) -> None:
        energy = np.asarray(sum(flow.energy for flow in one_way))
        is_import = one_way[0].direction == "import"
        for flow in self.going(*NETS, None):
            is_power = _is_plain_power(flow) and is_import and not one_way[0].unit.is_power
            if _repeats(flow, energy) or is_power:
                self._leave(flow, "another column measures the same")
            elif (
                flow.first.unclear_label
                or flow.direction
                or (is_import and flow.first.said.unknown)
            ):
                raise self._unclear([flow])
            elif is_import:
                self._leave(flow, "a column of imports is billed instead", doubt=True)

    def _unclear(self, flows: Sequence[Flow]) -> MeterFault:
        """The refusal, with a likely direction for each of the meter's flows."""
        entries = []
        # Where each time has a row under just one label, the others have nothing then.
        shares = np.asarray(sum(flow.share for flow in self.billed))
        by_label = len({flow.first.column for flow in self.billed}) == 1
        filled = {"gaps": "zero"} if by_label and (np.abs(shares - 1) < SLACK).all() else {}
        for flow, keys in direction_entries([*self.billed, *self.doubted], self.fitter):
            entries += flow.entries(**filled, **keys)
        names = listing([repr(flow.first.name) for flow in flows])
        remedy = "Say below which way each goes, or that it is to be ignored."
        what = f"has readings of {names} that are not clear"
        return MeterFault("unclear-columns", what, remedy, entries=entries)

    def _guess_direction(self, flows: list[Flow]) -> None:
        """A reading with no direction is a net import, unless words that we do not know say not."""
        channel = flows[0].first
        energy = np.asarray(sum(flow.energy for flow in flows))
        if "positive" in channel.told or not energy.any():
            return
        if (energy < 0).any():
            self._doubt_sign(flows, energy.clip(0))
            return
        alone = len(flows) == len(self.billed)
        by_day = (
            alone and is_solar(energy, self.billed, self.fitter) and not self._was_bought(energy)
        )
        is_sold = (
            alone and self.awards is not None and self.awards.sum() < -np.abs(self.awards).sum() / 2
        )
        has_words = bool(channel.said.unknown) and channel.title.direction != "import"
        direction = "export"
        if alone and channel.title.direction == "export":
            reason = "as the title suggests"
        elif (by_day or is_sold) and (has_words or channel.title.unknown):
            reason = "since they come only in daylight" if by_day else "since the party sells"
        elif by_day:
            direction, reason = "import", "though they come only in daylight"
        elif has_words:
            direction, reason = "import", "though their words are not known"
        else:
            return
        for flow in flows:
            flow.direction = direction
            text = f"name no direction, and are taken as {direction}s, {reason}"
            comment = f"a guess: {evidence(flow, self.fitter)}"
            entries = flow.entries(direction=direction, **{COMMENT: comment})
            self.findings.warn("unclear-direction", flow.title, text, *entries)

    def _doubt_sign(self, flows: list[Flow], above: Array) -> None:
        """Warn of signed readings whose part above 0 looks like feed-in."""
        if is_solar(above, self.billed, self.fitter) and not self._was_bought(above):
            text = "are above 0 only in daylight, as feed-in is, but are taken as imports then"
            keys = {"positive": "export", COMMENT: 'a guess; "import" keeps them'}
            for flow in flows:
                self.findings.warn("opposite-sign", flow.title, text, *flow.entries(**keys))

    def _warn_of_mixed_places(self) -> None:
        """What passed the grid connection one way cannot be set against all that went the other."""
        for inner, outer in permutations(self.going("import", "export"), 2):
            is_mixed = inner.first.said.behind_meter and not outer.first.said.behind_meter
            if not is_mixed or inner.is_named or inner.direction == outer.direction:
                continue
            sizes = np.abs([inner.energy, outer.energy])
            # Many operators call the import consumption. It then stops while power is fed in.
            usual = BY_TURNS if inner.direction == "import" else 0
            if sizes.min(axis=0).sum() > usual * sizes.sum(axis=1).min():
                text = (
                    f"may count behind the meter, but are set against {outer.first.name!r}, which "
                    f"passed the grid connection. Give the {inner.direction} there instead, or if "
                    f'they are that, set direction = "{inner.direction}" in a [[meters.column]]'
                )
                self.findings.warn("behind-meter", inner.title, text)

    def _was_bought(self, energy: Array) -> bool:
        """Whether the party's purchases lie where these readings do."""
        if self.awards is None:
            return False
        bought = np.maximum(self.awards, 0)
        return bool(bought[energy > 0].sum() > (1 - BY_TURNS) * np.abs(self.awards).sum())


def _kind(flow: Flow) -> tuple[bool, bool, int]:
    return flow.unit.is_power, flow.first.said.register, round(max(flow.step, 1))


def _rank(flow: Flow) -> tuple[object, ...]:
    """Complete readings are best, then fine ones, then energies, and among those a register."""
    is_power, is_register, step = _kind(flow)
    is_complete = bool((flow.share > 1 - SLACK).all() or flow.first.said.band)
    return flow.is_named, not flow.fault, is_complete, -step, not is_power, is_register


def _overlap(one: Flow, other: Flow) -> bool:
    return max(one.span[0], other.span[0]) < min(one.span[1], other.span[1]) - SLACK


def _is_unclear(flow: Flow) -> bool:
    return flow.first.is_vague or flow.first.said.odd_unit


def _is_steady(flow: Flow) -> bool:
    values = np.concatenate([channel.values for channel in flow.channels])
    return len(np.unique(values[~np.isnan(values)])) == 1


def _hovers(flow: Flow, flows: list[Flow]) -> bool:
    """Whether it wavers about a level far above the energies beside it, as a voltage does."""
    values = flow.first.values[~np.isnan(flow.first.values)]
    changes = np.diff(values)
    if not ((changes > 0).any() and (changes < 0).sum() > len(changes) / 4):
        return False
    energies = (np.abs(other.energy).mean() for other in flows if not other.first.is_vague)
    is_far_above = np.abs(flow.energy).mean() > FAR_ABOVE * max(energies)
    return bool(is_far_above and np.ptp(values) < STEADY * values.mean())


def _is_plain_power(flow: Flow) -> bool:
    """A highest or lowest power is no energy either."""
    words = flow.first.said.unknown
    return flow.unit.is_power and (not words or bool(re.search(r"\b(max|min)(imum)?\b", words)))


def _repeats(flow: Flow, energy: Array) -> bool:
    """Whether a flow is this energy again, wherever it has readings."""
    covered = flow.share > 1 - SLACK
    differences = (flow.energy - energy)[covered]
    apart = abs(differences.sum()) if flow.step > 1 else np.abs(differences).sum()
    return bool(covered.any() and apart <= SAME * np.abs(energy[covered]).sum())


def _go_one_way(flows: list[Flow]) -> bool:
    """Whether their words show that. Words that are not known may tell import from export."""
    if any(flow.first.unclear_label for flow in flows):
        return False
    return bool(flows[0].direction) or len({flow.first.said.unknown for flow in flows}) == 1


def _is_total(flow: Flow, flows: list[Flow]) -> bool:
    """Whether it is the sum of the others, or all of them are bands that lie within it."""
    parts = [other for other in flows if other is not flow]
    if not parts or flow.first.said.band or any(part.is_named for part in parts):
        return False
    if not (_go_one_way(flows) and all(_overlap(flow, part) for part in parts)):
        return False
    # One phase may happen to carry as much as the others, but 1.8.0 is the sum of its bands.
    if all(are_siblings(flow, part) and not part.first.said.band for part in parts):
        return False
    together = np.asarray(sum(part.energy for part in parts))
    within = (np.abs(together) - np.abs(flow.energy)).clip(0).sum() <= SAME * np.abs(together).sum()
    are_bands = all(part.first.said.band for part in parts) and not flow.first.said.unknown
    return _repeats(flow, together) or bool(are_bands and within)


def _add_up(flows: list[Flow]) -> bool:
    """Whether flows of one direction are surely parts of one whole."""
    if all(flow.is_named for flow in flows):
        return True
    if not any(_overlap(one, other) for one, other in combinations(flows, 2)):
        return True
    has_bands = len({flow.first.said.band for flow in flows} - {None}) == len(flows)
    take_turns = bool(flows[0].direction) and by_turns(flows)
    return _go_one_way(flows) and (has_bands or take_turns)
