"""The series of `voltage.reactive`, which are read before the rules that they are part of."""

import math
from collections.abc import Callable
from pathlib import Path

from dadp_io.fields import Fields
from dadp_io.series.reader import SeriesReader
from protocol.grid import REACTIVE
from protocol.settings.rules import read_rules
from protocol.terms import OPEN_ENDED, Rules


def read_reactive_series(
    fields: Fields,
    folder: Path,
    notes: list[str],
    needed_from: Callable[[Rules], int] = lambda _: 1,
) -> None:
    """Put a list in the place of each series, whose file is found from `folder`.

    `needed_from` gives the first period that needs a value. One before it that has none is 0.
    """
    if not isinstance(band := fields.table.get("voltage"), dict):
        return
    tables = {key: dict(band[key]) for key in REACTIVE if isinstance(band.get(key), dict)}
    named = [(key, n) for key, own in tables.items() for n in own if isinstance(own[n], dict)]
    if not named:
        return
    timing = Fields(fields.table | {"line": []}, "")  # its faults are found again later
    rules = read_rules(timing)
    is_known = rules.periods != OPEN_ENDED and not timing.has_fault("periods", "days", "start")
    periods = rules.periods if is_known else None
    files = SeriesReader(folder, rules.period_hours, periods, notes, rules.start, unit=rules.unit)
    files.needed_from = needed_from(rules)
    for key, node in named:
        where = f"{fields.where}, voltage, {key}, {node!s:.60}"
        # A stated scale tells the reader that this is no energy for each period.
        values = files.read(Fields({"scale": 1} | tables[key].pop(node), where, fields.faults))
        if values and any(map(math.isnan, values[files.needed_from - 1 :])):
            Fields({}, where, fields.faults).fault(
                None, "its series begins after the market does. Give it a `start`."
            )
        elif values:
            tables[key][node] = [0.0 if math.isnan(value) else value for value in values]
    fields.table = fields.table | {"voltage": band | tables}
