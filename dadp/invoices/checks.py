"""Whether the readings are all there."""

import numpy as np

from dadp.invoices.amounts import Metered, Meters
from dadp.invoices.meters import Readings
from dadp.invoices.schedules import Schedules
from dadp.invoices.tariff import Tariff
from dadp.report.tables import periods_text
from dadp_io.fields import Fields
from dadp_io.notes import Fault, listing


def complete(
    readings: Readings,
    schedules: Schedules,
    tariff: Tariff,
    earlier: Meters,
    fill: bool,
    where: str,
) -> Meters:
    """Return each metered party's readings with their gaps filled, or refuse the gaps.

    A gap takes the reading of an earlier settlement, or else the award if `fill` allows it.
    """
    found, faults, periods = {}, Fields({}, where), schedules.periods
    for name, awards in schedules.parties.items():
        for carrier, rates in tariff.rates.items():
            key, none = (name, carrier), np.full(len(periods), np.nan)
            is_due = key in readings.imports or key in earlier or carrier in awards
            if tariff.is_community and carrier == "power" and name in schedules.roster:
                # A member is due a reading of power, unless it is known only for its heat.
                heat = name, "heat"
                is_due |= not (awards or heat in readings.imports or heat in earlier)
            if name in rates.unmetered or not is_due or not tariff.members[name].periods:
                continue
            billed = tariff.members[name].within(periods)
            imports = np.where(billed, readings.imports.get(key, none), 0.0)
            gaps = filled = np.isnan(imports)
            told = (flow.first.told.get("gaps") for flow in readings.billed.get(key, ()))
            if before := earlier.get(key):
                imports, filled = np.where(gaps, before.imports, imports), gaps & before.filled
            elif gaps.any() and not (fill or "award" in told):
                when = periods_text((np.flatnonzero(gaps) + periods[0]).tolist())
                faults.fault(None, f"{name} has no reading of {carrier} for {when}.", "gap")
            elif gaps.any():
                imports = np.where(
                    gaps, awards[carrier].quantity if carrier in awards else 0, imports
                )
            found[key] = Metered(imports, filled)
    if faults.faults:
        del faults.faults[40:]
        faults.faults += _advice(readings)
    faults.check()
    return found


def _advice(readings: Readings) -> list[Fault]:
    """Return what to do about gaps, and the guesses that may have made them."""
    advice = (
        "Add the readings, list a party under `unmetered` in the tariff, or take the awards "
        "there with --missing award. One who joined late or has left gets `from` or `until` "
        "under [members.NAME]."
    )
    if any(flow.first.said.register for own in readings.billed.values() for flow in own):
        advice = f"A register must be read at both ends of a period. {advice}"
    if unused := [f"{name} ({why})" for name, why in readings.findings.left_out.items()]:
        advice = f"Not used: {listing(unused)}. {advice}"
    guesses = [
        note for note in readings.findings.notes(only_doubts=True) if note.code != "left-out"
    ]
    return [Fault("gap", advice), *(Fault(note.code, note.text) for note in guesses)]
