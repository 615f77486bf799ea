"""A running agent's own file and series, read again whenever they have changed."""

import logging
from dataclasses import replace

from agents.devices.trips import NO_CLOCK
from agents.inputs.config import AgentConfig, Timing, load_agent
from agents.participant import Participant
from dadp_io.errors import InputError
from dadp_io.host.stamps import stamp
from dadp_io.notes import is_warning, warning
from dadp_io.series.reader import REPEATED_PERIODS
from protocol.messages import Terms, Welcome
from protocol.status import warn, withdraw
from protocol.terms import MAX_PERIODS, Unit
from protocol.timetable import start_of

logger = logging.getLogger(__name__)


def timing(rules: Welcome, terms: Terms | None, needed_from: int, unit: Unit = "MWh") -> Timing:
    """Return what an agent must know of this market to read its files."""
    start = start_of(rules, terms)
    blind = terms is not None and terms.algorithm == "blind"
    return Timing(start, needed_from, rules.periods, rules.period_hours, blind, unit)


class Source:
    """Gives the participant that the files describe, or the last good one if they break."""

    def __init__(self, config: AgentConfig) -> None:
        self.path, self.participant, self.config = config.path, config.participant, config
        self._stamps, self._files = config.stamps, set(config.stamps)
        self._timing: Timing | None = None
        self._broken = ""
        """Why its files cannot be used, if that is so."""
        self._period = 0
        self._notes: list[str] = [
            note for note in config.notes if getattr(note, "code", "") == "refused-measurement"
        ]
        """The warnings on its files. Those on series wait until the market's clock is known."""
        self._told: list[str] = []

    def aligned(self, timing: Timing) -> Participant:
        """Return the participant with its series on the market's clock, for missed awards."""
        return self.fresh(replace(timing, needed_from=MAX_PERIODS))

    def fresh(self, timing: Timing) -> Participant:
        """Return what its files say now, or said last if they cannot be read."""
        stamps, last = {path: stamp(path) for path in self._files}, self._timing
        retimed = last is None or timing.needed_from < last.needed_from
        retimed = retimed or last != replace(timing, needed_from=last.needed_from if last else 1)
        if last and timing.needed_from - last.needed_from > REPEATED_PERIODS // 2:
            retimed = True  # a day is repeated only so far ahead
        # What is wrong with a series may lie in a period that has been settled since.
        if stamps == self._stamps and not ((retimed or self._broken) and len(self._files) > 1):
            self._tell()
            return self.participant
        changed = any(self._stamps.get(path, now)[:3] != now[:3] for path, now in stamps.items())
        self._stamps, self._timing = stamps, timing
        if changed:  # its owner has tried a remedy, and must hear if that failed
            self._told = [text for text in self._told if text != self._broken]
        try:
            self._read(timing, changed)
            self._broken = ""
        except InputError as error:
            text = " ".join(error.faults[:3])
            self._broken = f"its files cannot be used, so it keeps its last good bids. {text}"
            if self.participant.period_hours not in (None, timing.hours):
                self.participant = replace(self.participant, data_end=0)
                self._broken = f"its files do not fit the market's periods, so it sits out. {text}"
        self._tell()
        return self.participant

    def warn_of_repeats(self, period: int) -> None:
        """Warn once of each file whose last day stands in for this period."""
        self._period = max(self._period, period)
        self._tell()

    def _read(self, timing: Timing, changed: bool) -> None:
        config, old = load_agent(self.path, timing, self._files), self.participant
        notes = [note for note in config.notes if is_warning(note)]
        if config.participant.data_start > timing.periods:
            config = load_agent(self.path, replace(timing, start=None), self._files)
            text = "its series lie after the market, so they start at their first rows"
            notes.append(warning("other-dates", text))
        self._check(config, timing)
        if changed:
            logger.info("%s: read its changed files", old.name)
        self.config, self.participant = config, config.participant
        self._notes = [note for note in notes if note not in config.repeats]

    def _check(self, config: AgentConfig, timing: Timing) -> None:
        """Refuse files that this agent cannot go on with in this market."""
        old, new = self.participant, config.participant
        if (new.name, new.role) != (old.name, old.role):
            raise InputError(
                f"{self.path}: `name` and `role` must stay as on its card.", code="changed-identity"
            )
        if new.blind_keys and not timing.blind:
            raise InputError(
                f"{self.path}: `{new.blind_keys[0]}` needs a blind market.", code="needs-blind"
            )
        if new.needs_clock and timing.start is None:
            raise InputError(
                f"{self.path}: {NO_CLOCK}. Give `leaves` and `returns` as periods.",
                code="needs-clock",
            )
        if new.period_hours not in (None, timing.hours):
            raise InputError(
                f"{self.path}: set period_hours = {timing.hours:g}, as in the market.",
                code="other-period",
            )
        if config.unit not in (None, timing.unit):
            raise InputError(
                f"{self.path}: `unit` is not the market's {timing.unit}. Convert it.",
                code="other-unit",
            )
        period = timing.needed_from
        loses_data = old.has_data(period) and not new.has_data(period)
        if new.period_hours and loses_data and period < MAX_PERIODS:
            raise InputError("Its series have no data for the next auction.", code="too-short")
        new.check_code()

    def _tell(self) -> None:
        """Log each warning once for as long as it holds, and withdraw those that no longer do."""
        repeats = [text for text, first in self.config.repeats.items() if first <= self._period]
        texts = [*self._notes, *repeats, *filter(None, [self._broken])]
        name, told, self._told = self.participant.name, self._told, texts
        withdraw(logger, "files", but=[f"{name}: {text}" for text in texts])
        for text in texts:
            if text not in told:
                warn(logger, "files", "%s: %s", name, text)
