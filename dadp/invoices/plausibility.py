"""Whether the readings and the tariff look like the awards."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dadp.invoices.amounts import Meters
from dadp.invoices.findings import COMMENT, Findings
from dadp.invoices.flows import Fitter, Flow
from dadp.invoices.guesses import fitting_readings
from dadp.invoices.meters import Readings
from dadp.invoices.schedules import Schedules
from dadp.invoices.tariff import PRICE_KEYS, Tariff
from dadp.report.tables import periods_text
from dadp_io.arrays import Array
from dadp_io.notes import Note, listing, warning

FAR_OFF = 100
"""A factor that no forecast is wrong by, but a unit is."""
OFF, OFF_WITHOUT_UNIT, ENOUGH = 3, 1.6, 8
"""Factors that a forecast is seldom wrong by over so many periods. A power is off by 2 or more."""
BETTER = 0.5
"""Readings fit the awards clearly better at another time if this share of the misfit is left."""
OPPOSED = 0.8
"""Of readings times awards, the share that must have the wrong sign for a warning."""
OTHER_WAY = 0.05
"""The share of the awards that may go the way that a meter does not count."""
SPIKE, USUAL = 25, 0.9
"""A spike is so many times the largest award, and the size that this share of readings keep to."""
CENTS = 20
"""A price that is so many times the market's is nearer to cents than to whole units."""


def doubts(
    readings: Readings, schedules: Schedules, meters: Meters, tariff: Tariff
) -> Iterator[Note]:
    """Hold the readings and the tariff's prices against the awards."""
    findings = Findings()
    for (name, carrier), (imports, filled) in meters.items():
        flows = readings.billed.get((name, carrier), [])
        if awarded := schedules.parties[name].get(carrier):
            read, promised = np.where(filled, 0, imports), np.where(filled, 0, awarded.quantity)
            spikes = _spikes(read, promised)
            if len(spikes):
                when = periods_text((spikes + schedules.periods[0]).tolist())
                text = f"are over {SPIKE} times as large as any award and as most other readings"
                largest = f"{np.abs(read).max():.6g} {tariff.unit}"
                findings.warn("spike", f"{name} in {when} (up to {largest})", f"{text}. Check them")
            usual = np.delete(read, spikes), np.delete(promised, spikes)
            if not _wrong_size(name, flows, *usual, readings.fitter, findings):
                _wrong_way(name, flows, *usual, findings)
                _wrong_time(name, flows, read, promised, readings.fitter, findings)
        elif imports.any() and not (tariff.is_community and carrier == "power"):
            text = "have no award beside them, so all of them are billed as a deviation"
            findings.warn("no-award", f"{name} ({carrier})", text)
    yield from findings.notes()
    yield from _price_doubts(schedules, tariff)
    if gaps := [name for (name, _), each in meters.items() if each.filled.any()]:
        names = listing(list(dict.fromkeys(gaps)))
        yield warning("awards-stand-in", f"awards stand in for missing readings of {names}")


def _spikes(read: Array, promised: Array) -> NDArray[np.intp]:
    sizes = np.abs(read)
    usual = max(np.quantile(sizes, USUAL, method="lower"), np.abs(promised).max())
    return np.flatnonzero(sizes > SPIKE * usual) if usual else np.array([], np.intp)


def _wrong_size(
    name: str, flows: list[Flow], read: Array, promised: Array, fitter: Fitter, findings: Findings
) -> bool:
    """Warn of readings far from the awards, and name the other ways to read them that fit."""
    size, due = np.abs(read).sum(), np.abs(promised).sum()
    if not (size and due):
        return False
    factor = max(size / due, due / size)
    has_keys = all(flow.first.told.keys() & {"scale", "unit"} for flow in flows)
    most = FAR_OFF if has_keys or np.count_nonzero(promised) < ENOUGH else OFF
    may_be_power = most == OFF and size > due and not any(f.first.said.unit for f in flows)
    if factor <= (OFF_WITHOUT_UNIT if may_be_power else most):
        return False
    fitting = fitting_readings(flows, fitter) if flows else []
    if factor <= most:
        fitting = [(words, keys) for words, keys in fitting if "unit" in keys]
        if not fitting or fitting[0][1]["unit"] == flows[0].unit.name:
            return False
    entries = []
    if fitting:
        others = " or ".join(words for words, _ in fitting)
        keys = {**fitting[0][1], COMMENT: f"a guess: those of {name} fit the awards {others}"}
        entries = [entry for flow in flows for entry in flow.entries(**keys)]
    apart = _how_far(factor, is_above=bool(size > due))
    text = f"are {apart}. Check their unit, and whether they are registers or need a `scale`"
    if factor <= FAR_OFF:
        text += ". If they are right, set scale = 1 in a [[meters.column]]"
    findings.warn("far-from-awards", name, text, *entries)
    return bool(fitting) or factor > FAR_OFF


def _how_far(factor: float, is_above: bool) -> str:
    if factor > FAR_OFF:
        return f"about {'a thousand times' if is_above else 'a thousandth of'} the awards"
    return f"far {'above' if is_above else 'below'} the awards"


def _wrong_time(
    name: str, flows: list[Flow], read: Array, promised: Array, fitter: Fitter, findings: Findings
) -> None:
    """Warn of readings that follow the awards a row, an hour or two hours early or late."""
    hours, first = fitter.frame.hours, flows[0].first if flows else None
    if not (first and hours and first.placed.clock) or first.told.keys() & {"stamps", "timezone"}:
        return
    row = flows[0].step
    lags = [sign * lag for lag in dict.fromkeys((row, 1 / hours, 2 / hours)) for sign in (1, -1)]
    margin, edges = int(np.ceil(max(lags))), np.arange(len(read) + 1)
    if len(read) < 2 * margin + ENOUGH:
        return
    running = np.append(0.0, np.cumsum(promised))

    def misfit(lag: float) -> Array:
        moved = np.diff(np.interp(edges - lag, edges, running))
        return np.asarray(np.round(np.abs(read - moved)[margin:-margin], 9))

    now, lag = misfit(0), min(lags, key=lambda lag: misfit(lag).sum())
    # One load that ran late is a deviation, so many periods must show it.
    if misfit(lag).sum() >= BETTER * now.sum() or (misfit(lag) < now).sum() < ENOUGH:
        return
    text = (
        f"fit the awards much better {abs(lag) * hours * 60:g} minutes "
        f"{'earlier' if lag > 0 else 'later'}. Check the file's `timezone` and `stamps`"
    )
    entries = []
    if abs(lag) == row and not first.said.register and (lag < 0) == first.placed.at_ends:
        keys = {"stamps": "end" if lag > 0 else "start", COMMENT: "a guess from the awards"}
        entries = [{"name": each.path.name, **keys} for flow in flows for each in flow.channels]
    findings.warn("shifted", name, text, *entries)


def _wrong_way(
    name: str, flows: list[Flow], read: Array, promised: Array, findings: Findings
) -> None:
    due, both = np.abs(promised).sum(), read * promised
    directions = {flow.direction for flow in flows}
    if directions in ({"import"}, {"export"}):
        other_way = np.maximum(-promised if directions == {"import"} else promised, 0).sum()
        if other_way > OTHER_WAY * due:
            text = "count only one way, but the awards go the other way too. Is a column missing?"
            findings.warn("one-way", name, text)
            return
    if -both[both < 0].sum() > OPPOSED * np.abs(both).sum():
        text = "have the opposite sign of the awards. A reading above 0 counts as an import"
        unturned = [
            f for f in flows if f.direction in (None, "net") and "positive" not in f.first.told
        ]
        entries = [entry for flow in unturned for entry in flow.entries(positive="export")]
        findings.warn("opposite-sign", name, text, *entries)


def _price_doubts(schedules: Schedules, tariff: Tariff) -> Iterator[Note]:
    for carrier, rates in tariff.rates.items():
        prices = [own[carrier].price for own in schedules.parties.values() if carrier in own]
        usual = max((float(np.nan_to_num(np.abs(each)).mean()) for each in prices), default=0.0)
        is_shared = tariff.is_community and carrier == "power"
        keys = ["price", "feed_in", "fee"] if is_shared else list(PRICE_KEYS)
        if not usual:
            continue
        for key, values in zip(keys, rates[:3], strict=True):
            own = float(np.abs(values).mean())
            if own > CENTS * usual or (key == keys[0] and 0 < own < usual / FAR_OFF):
                yield warning(
                    "price-far-off",
                    f"{carrier}'s `{key}` is about {own:.3g}, and the market's price {usual:.3g}. "
                    f"Check that it is per {tariff.unit}, not in cents. A series takes a `scale`",
                )
