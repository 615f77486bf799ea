"""What the tests of series share: a reader, and files in the forms that markets publish."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from dadp_io.fields import Fields
from dadp_io.series.reader import SeriesReader

HOUR = timedelta(hours=1)
CHICAGO, LONDON, MADRID = map(ZoneInfo, ("America/Chicago", "Europe/London", "Europe/Madrid"))


def reader(tmp_path):
    def read(text, periods=2, hours=1.0, market=None, column="v", **keys):
        (tmp_path / "f.csv").write_text(text if isinstance(text, str) else "\n".join(text))
        files = SeriesReader(tmp_path, hours, periods, start=market)
        fields = Fields({"file": "f.csv"} | ({"column": column} if column else {}) | keys, "here")
        values = files.read(fields)
        fields.check()
        read.notes = files.notes
        read.warnings = [note for note in files.notes if note.startswith("warning")]
        return list(values)

    return read


def intervals(zone, day, days=3, minutes=60):
    """Each one's local start and end, its number within its day, and its value."""
    first = datetime(*day, tzinfo=zone)
    moment, last = first.astimezone(UTC), (first + timedelta(days=days)).astimezone(UTC)
    step, number = timedelta(minutes=minutes), 0
    while moment < last:
        start = moment.astimezone(zone)
        number = number + 1 if start.hour or start.minute else 1
        yield start, (moment + step).astimezone(zone), number, (moment - first) // HOUR
        moment += step


def utc(moment):
    return moment.astimezone(UTC)


# For each form: its minutes, its header, and a row from start, end and number.
FORMS = {
    "hour ending": (
        60,
        "Delivery Date,Hour Ending,Repeated Hour Flag",
        lambda s, e, n: f"{s:%m/%d/%Y},{s.hour + 1:02d}:00,{'NY'[s.fold]}",
    ),
    "hour ending in one cell": (
        60,
        "Hour Ending",
        lambda s, e, n: f"{s:%m/%d/%Y} {s.hour + 1:02d}:00{' DST' * s.fold}",
    ),
    "hour and quarter": (
        15,
        "DeliveryDate,DeliveryHour,DeliveryInterval",
        lambda s, e, n: f"{s:%m/%d/%Y},{s.hour + 1},{s.minute // 15 + 1}",
    ),
    "marked repeat": (60, "Date,HE", lambda s, e, n: f"{s:%F},{s.hour + 1:02d}{'X' * s.fold}"),
    "end by the clock": (60, "Local Time at End of Hour", lambda s, e, n: f"{e:%m/%d/%Y %r}"),
    "end of a quarter": (15, "interval_end", lambda s, e, n: f"{e:%F %R}"),
    "end in words": (
        60,
        "Timestamp (Hour Ending)",
        lambda s, e, n: f"{e:%m/%d/%Y %I} {'ap'[e.hour // 12]}.m. {e:%Z}",
    ),
    "end with an offset": (30, "period_end", lambda s, e, n: e.isoformat()),
    "end before start": (15, "End,Start", lambda s, e, n: f"{e:%F %R},{s:%F %R}"),
    "hour number": (60, "Data Date,Hour Number", lambda s, e, n: f"{s:%m/%d/%Y},{n}"),
    "hour from 0": (60, "Date,Hour", lambda s, e, n: f"{s:%F},{s.hour}"),
    "half hours": (30, "SETTLEMENT_DATE,SETTLEMENT_PERIOD", lambda s, e, n: f"{s:%d-%b-%Y},{n}"),
    "quarter hours": (15, "Fecha,Periodo", lambda s, e, n: f"{s:%d/%m/%Y},{n}"),
    "five minutes": (5, "Year,Month,Day,Period", lambda s, e, n: f"{s:%Y,%m,%d},{n}"),
    "range of hours": (
        60,
        ",Hours",
        lambda s, e, n: f"{s:%d-%m-%Y},{s:%H}\xa0-\xa0{(s.hour + 1) % 24:02d}",
    ),
    "range of times": (15, "Date,Time", lambda s, e, n: f"{s:%d.%m.%Y},{s:%R}-{e:%R}"),
    "range of stamps": (15, "MTU", lambda s, e, n: f"{s:%d/%m/%Y %T} - {e:%d/%m/%Y %T}"),
    "two clock columns": (15, "Datum,Anfang,Ende", lambda s, e, n: f"{s:%d.%m.%Y,%R},{e:%R}"),
    "digits": (60, "Date,Hour (local)", lambda s, e, n: f"{s:%F},{s.hour + 1:02d}00"),
    "half past": (60, "Year,Month,Day,Hour,Minute", lambda s, e, n: f"{s:%Y,%m,%d,%H},30"),
    "published first": (
        30,
        "PublishTime,StartTime",
        lambda s, e, n: f"{utc(e) + HOUR:%FT%TZ},{s.isoformat()}",
    ),
}
DAYS = [
    (CHICAGO, (2023, 7, 11)),
    (CHICAGO, (2023, 3, 11)),
    (CHICAGO, (2023, 11, 4)),
    (LONDON, (2023, 3, 25)),
    (MADRID, (2023, 10, 28)),
]
