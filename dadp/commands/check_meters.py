"""`dadp check` on meter files."""

from argparse import Namespace
from dataclasses import replace

from dadp.commands.terminal import print_json, say, show
from dadp.invoices.meter_keys import read_meter_settings
from dadp.invoices.preview import ColumnRead, DayTotal, Preview, holds_readings, preview
from dadp.invoices.tariff import tariff_fields
from dadp.report.tables import Table
from dadp_io.errors import InputError
from dadp_io.series.request import FILE_KEYS

MOST_ROWS = 400


def are_meters(args: Namespace) -> bool:
    """Say whether a file that is no scenario holds meter readings."""
    return not (args.role or args.columns) and holds_readings(args.file, _options(args))


def _options(args: Namespace) -> dict[str, str]:
    return {key: getattr(args, key) for key in FILE_KEYS if getattr(args, key)}


def check_meters(args: Namespace, json_format: int) -> int:
    """Show how meter files would be read, with the keys of a tariff if one is given."""
    fields = tariff_fields(args.tariff or {})
    settings = read_meter_settings(fields, None)
    fields.check()
    read = preview(args.file, replace(settings, general={**settings.general, **_options(args)}))
    if not args.json:
        _show(str(args.file), read)
    if read.faults:
        raise InputError(*read.faults)
    if args.json:
        print_json(
            {
                "format": json_format,
                "kind": "meter readings",
                "columns": [column._asdict() for column in read.columns],
                "left_out": read.left_out,
                "days": [day._asdict() for day in read.days],
                "notes": read.notes,
            }
        )
    else:
        say("No faults.", "bold")
    return 0


def _show(name: str, read: Preview) -> None:
    if read.columns:
        headings = "Party", "Column", "Direction", "Unit", "Step", "From", "To"
        rows = [_column_row(column) for column in read.columns[:MOST_ROWS]]
        stamps = "; ".join(dict.fromkeys(column.stamps for column in read.columns))
        text = f"Times: {stamps}.{_more(len(read.columns))}"
        show(Table(f"{name}, read as meter readings", headings, rows, len(headings), text))
    if read.left_out:
        rows = [list(item) for item in read.left_out.items()][:MOST_ROWS]
        show(Table("Left out", ("Column", "Reason"), rows, 2, _more(len(read.left_out)).strip()))
    if read.days:
        rows = [_day_row(day) for day in read.days[:MOST_ROWS]]
        text = "In kWh, or as written where no unit is stated. Hours are those with all readings."
        totals = "Party", "Day", "Hours", "Import", "Export", "Net"
        show(Table("Each day's total", totals, rows, 2, text + _more(len(read.days))))
    for note in read.notes:
        say(note if note.is_warning else f"note: {note}", "yellow" if note.is_warning else "")


def _column_row(column: ColumnRead) -> list[str]:
    unit = column.unit or "the market's"
    unit += ", a register" if column.registers else ""
    step = "a period" if column.step_minutes is None else f"{column.step_minutes:g} min"
    return [column.party, column.column, column.direction, unit, step, column.begins, column.ends]


def _day_row(day: DayTotal) -> list[str]:
    energies = day.imported, day.exported, day.imported - day.exported
    hours = "" if day.hours is None else str(day.hours)
    return [day.party, day.day, hours, *(f"{energy:,.3f}" for energy in energies)]


def _more(count: int) -> str:
    return f" {count - MOST_ROWS:,} more are listed by --json." if count > MOST_ROWS else ""
