"""`{ file, column, start, scale }`: a column of a file, as one value for each period."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from dadp_io.errors import InputError
from dadp_io.fields import Fields

POWER_KEYS = "power", "ramp", "charge_power", "discharge_power", "import_limit", "export_limit"
"""These count in MW whatever the length of a period."""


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
    _read: dict[str, tuple[tuple[float, ...], list[str]]] = field(default_factory=dict)

    def read(self, fields: Fields) -> tuple[float, ...] | None:
        """None if there is a fault, which is then recorded."""
        # Most agents read no file, and start sooner and smaller without the readers.
        from dadp_io.series.period_values import period_values
        from dadp_io.series.request import KEYS, Horizon, read_request

        before = len(fields.faults)
        fields.only(KEYS)
        fields.require("file")
        scale = fields.number("scale", 1.0)
        key = repr(sorted(item for item in fields.table.items() if item[0] != "scale"))
        try:
            if key not in self._read:
                request = read_request(fields, self.folder)
                if len(fields.faults) > before:
                    return None
                self.sources.add(request.path)
                horizon = Horizon(self.hours, self.periods, self.start, self.needed_from, self.unit)
                self._read[key] = period_values(request, horizon, self.notes)
        except InputError as error:
            fields.fault(None, str(error))
            return None
        values, warnings = self._read[key]
        if "scale" not in fields and fields.where.rpartition(", ")[2] not in POWER_KEYS:
            self.notes += [warning for warning in warnings if warning not in self.notes]
        return tuple(scale * value for value in values)
