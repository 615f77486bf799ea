"""Whether the readings are all there, and whether they and the tariff look like the awards."""

from collections.abc import Iterator

import numpy as np

from dadp.invoices.amounts import Metered, Meters
from dadp.invoices.meter_times import IN_SETTINGS
from dadp.invoices.meters import Readings
from dadp.invoices.schedules import Schedules
from dadp.invoices.tariff import Tariff
from dadp.report.tables import periods_text
from dadp_io.fields import Fields

FAR_OFF = 100
"""A factor that no forecast is wrong by, but a unit is."""
OPPOSED = 0.8
"""Of readings times awards, the share that must have the wrong sign for a warning."""
OTHER_WAY = 0.05
"""The share of the awards that may go the way that a meter does not count."""
MOST_NAMED = 8


def listed(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    more = len(names) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def complete(
    readings: Readings,
    schedules: Schedules,
    tariff: Tariff,
    earlier: Meters,
    fill: bool,
    where: str,
) -> Meters:
    """A gap takes the reading of an earlier settlement, or else the award if `fill` allows it."""
    found, faults, periods = {}, Fields({}, where), schedules.periods
    for name, awards in schedules.parties.items():
        for carrier, rates in tariff.rates.items():
            key, none = (name, carrier), np.full(len(periods), np.nan)
            known = key in readings.imports or key in earlier or carrier in awards
            if name in rates.unmetered or not known:
                continue
            imports = readings.imports.get(key, none)
            gaps = filled = np.isnan(imports)
            if before := earlier.get(key):
                imports, filled = np.where(gaps, before.imports, imports), gaps & before.filled
            elif gaps.any() and not fill:
                when = periods_text((np.flatnonzero(gaps) + periods[0]).tolist())
                faults.fault(None, f"{name} has no reading of {carrier} for {when}.")
            elif gaps.any():
                imports = np.where(
                    gaps, awards[carrier].quantity if carrier in awards else 0, imports
                )
            found[key] = Metered(imports, filled)
    if faults.faults:
        del faults.faults[40:]
        unused = f"Not used: {listed(readings.unused)}. " * bool(readings.unused)
        unused += "A register must be read at both ends of a period. " * readings.registers
        faults.faults.append(
            f"{unused}Add the readings, list a party under `unmetered` in the tariff, or take the "
            "awards there with --missing award."
        )
    faults.check()
    return found


def doubts(
    readings: Readings, schedules: Schedules, meters: Meters, tariff: Tariff
) -> Iterator[str]:
    large, small, opposed, halved, idle = (list[str]() for _ in range(5))
    for (name, carrier), (imports, filled) in meters.items():
        if awarded := schedules.parties[name].get(carrier):
            read, promised = imports[~filled], awarded.quantity[~filled]
            size, due, both = np.abs(read).sum(), np.abs(promised).sum(), read * promised
            large += [name] * bool(size > FAR_OFF * due > 0)
            small += [name] * bool(due > FAR_OFF * size > 0)
            opposed += [name] * bool(-both[both < 0].sum() > OPPOSED * np.abs(both).sum())
            if way := readings.one_way.get((name, carrier)):
                other = np.maximum(-promised if way == "import" else promised, 0).sum()
                halved += [name] * bool(other > OTHER_WAY * due)
        elif imports.any():
            idle.append(f"{name} ({carrier})")
    unit = f"Check their unit. State it in the heading, or as `unit` {IN_SETTINGS}"
    sign = f'A reading is an import. If they are exports, set positive = "export" {IN_SETTINGS}'
    for names, text in (
        (large, f"are about a thousand times the awards, or more. {unit}"),
        (small, f"are about a thousandth of the awards, or less. {unit}"),
        (halved, "count only one way, but the awards go the other way too. Is a column missing?"),
        (idle, "have no award beside them, so all of them are billed as a deviation"),
        (opposed, f"have the opposite sign of the awards. {sign}"),
    ):
        if names:
            yield f"warning: the readings of {listed(names)} {text}"
    for carrier, rates in tariff.rates.items():
        prices = [own[carrier].price for own in schedules.parties.values() if carrier in own]
        usual = max((float(np.nan_to_num(np.abs(each)).mean()) for each in prices), default=0.0)
        short = float(np.abs(rates.short_price).mean())
        if usual and short and not 1 / FAR_OFF < short / usual < FAR_OFF:
            yield (
                f"warning: {carrier}'s `short_price` is about {short:.3g}, and the market's price "
                f"{usual:.3g}. Check that it is per {tariff.unit}"
            )
    if gaps := [name for (name, _), each in meters.items() if each.filled.any()]:
        yield f"warning: awards stand in for missing readings of {listed(gaps)}"
