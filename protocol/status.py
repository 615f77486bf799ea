"""What the ETC and an agent both put in their `status.json`: the calendar, and recent warnings."""

import contextlib
import logging
from collections.abc import Iterable
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec

from dadp_io.host.files import printable
from protocol.terms import OPEN_ENDED, Rules, Unit

STATUS_FILE = "status.json"
MOST_WARNINGS = 20
LONGEST_WARNING = 500
LAPSE_SECONDS = 24 * 3600
"""How long a warning without a code is shown. It tells of an event, and not of a state."""


class Calendar(msgspec.Struct, frozen=True):
    """The rules that a running party goes by, as far as one who watches it needs them."""

    periods: int
    period_hours: float
    start: float | None
    """When period 1 begins, in seconds since 1970."""
    timezone: str | None
    """A name such as Europe/Berlin, or an offset such as +0100."""
    currency: str
    algorithm: str | None = None
    awards: str | None = None
    gate_closure: float | None = None
    """An agent is not told it."""
    unit: Unit = "MWh"

    @classmethod
    def of(cls, rules: Rules) -> "Calendar":
        """Return the calendar of a market with these rules."""
        clock: tuple[float | None, str | None] = None, None
        if start := rules.start:
            zone = start.tzinfo.key if isinstance(start.tzinfo, ZoneInfo) else start.strftime("%z")
            clock = start.timestamp(), zone
        kind = rules.currency, rules.algorithm, rules.awards
        return cls(rules.periods, rules.period_hours, *clock, *kind, rules.gate_closure, rules.unit)

    @property
    def last_period(self) -> int | None:
        """Return the market's last period, or None if it is open-ended."""
        return self.periods if self.periods < OPEN_ENDED else None

    def begins(self, period: int) -> float | None:
        """Return when a period begins, in seconds since 1970, or None without a clock."""
        return None if self.start is None else self.start + (period - 1) * self.period_hours * 3600

    @property
    def zone(self) -> tzinfo:
        """Return the market's time zone, or UTC if it has none that this machine knows."""
        with contextlib.suppress(ValueError):
            return datetime.strptime(self.timezone or "", "%z").tzinfo or UTC
        with contextlib.suppress(ValueError, LookupError, OSError):
            return ZoneInfo(self.timezone or "")
        return UTC


class Warned(msgspec.Struct, frozen=True):
    """A warning in a party's status, and how often it was given."""

    text: str
    time: int
    """When it was last given, in seconds since 1970."""
    count: int = 1
    code: str = ""
    """Its cause, if that is a state which can end. The warning is withdrawn then."""


class _Earlier(msgspec.Struct):
    warnings: tuple[Warned, ...] = ()


class Warnings:
    """A party's last warnings, oldest first. They outlast a restart, which they may explain."""

    def __init__(self, folder: Path) -> None:
        self.recent: tuple[Warned, ...] = ()
        with contextlib.suppress(OSError, ValueError, msgspec.DecodeError):
            earlier = msgspec.json.decode((folder / STATUS_FILE).read_bytes(), type=_Earlier)
            self.recent = earlier.warnings

    def add(self, text: str, time: float, code: str = "") -> None:
        """Put a warning last, and count it if its text was given before."""
        text = printable(text[:LONGEST_WARNING])
        count = 1 + sum(each.count for each in self.recent if each.text == text)
        others = [each for each in self.recent if each.text != text]
        self.recent = (*others, Warned(text, int(time), count, code))[-MOST_WARNINGS:]

    def withdraw(self, *codes: str, but: Iterable[str] = ()) -> None:
        """Drop the warnings whose causes have gone, except for those with these texts."""
        held = {printable(text[:LONGEST_WARNING]) for text in but}
        self.recent = tuple(w for w in self.recent if w.code not in codes or w.text in held)

    def lapse(self, time: float) -> None:
        """Drop the warnings of events that were last given over a day before this time."""
        oldest = time - LAPSE_SECONDS
        self.recent = tuple(each for each in self.recent if each.code or each.time >= oldest)


class Listener(logging.Handler):
    """Hands what a package logs as a warning to the party for which the process is working."""

    def __init__(self, package: str) -> None:
        super().__init__(logging.WARNING)
        self.logger = logging.getLogger(package)
        self.party: Warnings | None = None
        self.logger.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        """Add a logged warning to the party's status."""
        if self.party:
            self.party.add(record.getMessage(), record.created, getattr(record, "code", ""))
        # Python prints a warning by itself only where there is no handler at all.
        if logging.lastResort and self.logger.handlers == [self] and not logging.root.handlers:
            logging.lastResort.handle(record)

    def close(self) -> None:
        """Stop listening to the package's logger."""
        self.logger.removeHandler(self)
        super().close()


def warn(logger: logging.Logger, code: str, text: str, *args: object) -> None:
    """Log a warning that stays in the party's status until its code is withdrawn."""
    logger.warning(text, *args, extra={"code": code})


def withdraw(logger: logging.Logger, *codes: str, but: Iterable[str] = ()) -> None:
    """Take the warnings with these codes out of the status that this logger's warnings go to."""
    for handler in logging.getLogger(logger.name.partition(".")[0]).handlers:
        if isinstance(handler, Listener) and handler.party:
            handler.party.withdraw(*codes, but=but)
