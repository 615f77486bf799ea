"""Whether the readings and the tariff look like the awards."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dadp.invoices.amounts import Meters
from dadp.invoices.findings import Findings
from dadp.invoices.flows import Flow
from dadp.invoices.meters import Readings
from dadp.invoices.schedules import Schedules
from dadp.invoices.tariff import PRICE_KEYS, Tariff
from dadp.report.tables import periods_text
from dadp_io.arrays import Array
from dadp_io.notes import Note, listing, warning
from dadp_io.units import MEASURES

FAR_OFF = 100
"""A factor that no forecast is wrong by, but a unit is."""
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
            _against_awards(
                name, flows, np.delete(read, spikes), np.delete(promised, spikes), findings
            )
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


def _against_awards(
    name: str, flows: list[Flow], read: Array, promised: Array, findings: Findings
) -> None:
    size, due, both = np.abs(read).sum(), np.abs(promised).sum(), read * promised
    directions = {flow.direction for flow in flows}
    if size and due and not 1 / FAR_OFF <= size / due <= FAR_OFF:
        text = (
            "a thousand times the awards, or more"
            if size > due
            else "a thousandth of the awards, or less"
        )
        entries = []
        for flow in flows:
            likely = flow.unit.kwh / 1000 if size > due else flow.unit.kwh * 1000
            for unit in MEASURES.values():
                if unit.is_power == flow.unit.is_power and math.isclose(unit.kwh, likely):
                    entries += flow.entries(unit=unit.name)
        findings.warn("far-from-awards", name, f"are about {text}. Check their unit", *entries)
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
        for key, values in zip(keys, rates[:3], strict=True) if usual else ():
            own = float(np.abs(values).mean())
            if own > CENTS * usual or (key == keys[0] and 0 < own < usual / FAR_OFF):
                yield warning(
                    "price-far-off",
                    f"{carrier}'s `{key}` is about {own:.3g}, and the market's price {usual:.3g}. "
                    f"Check that it is per {tariff.unit}, not in cents. A series takes a `scale`",
                )
