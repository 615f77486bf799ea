"""`{ file, column, start, scale }`: a column of a file, as one value for each period."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.keys import read_values

if TYPE_CHECKING:
    from dadp_io.series.period_values import Series

REPEATED_PERIODS = 35_136
"""A year of quarter hours. So far ahead is a day repeated, if there is no end."""
UNIT_DOUBTS = "other-unit", "other-currency", "unclear-money"
"""The codes of the warnings that a `scale` settles."""
POWER_KEYS = "power", "ramp", "charge_power", "discharge_power", "import_limit", "export_limit"
"""These count in MW whatever the length of a period."""
_CONVERSION = "scale", "offset"


@dataclass
class SeriesReader:
    """Reads the series of one input file, whose folder their paths start from."""

    folder: Path
    hours: float
    periods: int | None
    """None takes as many as the file holds."""
    notes: list[str] = field(default_factory=list)
    start: datetime | None = None
    """When the market's period 1 begins, if it runs on the clock."""
    needed_from: int = 1
    """The first period that needs data. Earlier ones are NaN where the file has no good value."""
    unit: str = "MWh"
    """The market's unit of energy. It only shapes the advice on `scale`."""
    sources: set[Path] = field(default_factory=set)
    """Every file that was read, or tried."""
    currency: str = ""
    """The market's, which shapes that advice too."""
    billed: bool = False
    """Whether invoices follow from the values, so that no other dates may stand in for theirs."""
    repeats: dict[str, int] = field(default_factory=dict)
    """Each warning that a file's last day repeats, and the period from which on it does."""
    _read: dict[str, "Series"] = field(default_factory=dict)

    def read(self, fields: Fields) -> tuple[float, ...] | None:
        """Return a series' values, with warnings of a unit that is not the market's.

        If it has a fault, that is recorded and the result is None.
        """
        if (series := self.series(fields)) is None:
            return None
        if "scale" not in fields and fields.where.rpartition(", ")[2] not in POWER_KEYS:
            doubt = series.unit_warning(self.unit, self.currency)
            if doubt and doubt not in self.notes:
                self.notes.append(doubt)
        return series.values

    def series(self, fields: Fields) -> "Series | None":
        """Return a series' scaled values with their heading and unit, or None after a fault."""
        # Most agents read no file, and start sooner and smaller without the readers.
        from dadp_io.series.period_values import read_column
        from dadp_io.series.request import KEYS, Horizon, Request

        before = len(fields.faults)
        values = read_values(KEYS, fields)
        if len(fields.faults) > before:
            return None
        key = repr(sorted(item for item in fields.table.items() if item[0] not in _CONVERSION))
        if key not in self._read:
            request = Request.of(self.folder / (values["file"] or "").replace("\\", "/"), values)
            horizon = Horizon(self.hours, self.periods, self.start, self.needed_from, self.billed)
            self.sources.add(request.path)
            try:
                self._read[key] = read_column(request, horizon, self.notes)
            except InputError as error:
                fields.fault(None, str(error), error.code)
                return None
        series, scale, offset = self._read[key], values["scale"], values["offset"]
        if series.repeat:
            self.repeats[series.repeat.warning] = series.repeat.period
        return series._replace(values=tuple(scale * value + offset for value in series.values))
