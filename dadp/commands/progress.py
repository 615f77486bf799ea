"""How far a run has come and how long it has left: a bar on a terminal, and else lines."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta

from dadp.commands.terminal import console, say
from dadp.report.tables import periods_text
from deploy.estimate import time_text
from deploy.launcher import Progress, Stage
from protocol.terms import Rules

ROUNDS_SHARE = 0.85
"""Of an auction's time. The rest goes into signing, storing and booking its awards."""
TRUST = 0.1
"""The estimate made beforehand counts as much as having seen this share of the run."""
LINE_SECONDS = 5.0
"""Where there is no terminal, the first line comes after so long."""
LINE_SPACING = 0.25
"""Later ones are this share of the time so far apart, so that a log stays short."""


class Forecast:
    """A forecast follows how much of a run is done, and how long the rest will take."""

    def __init__(
        self, rules: Rules, expected: float, waits: bool, clock: Callable[[], float]
    ) -> None:
        """The whole run was `expected` to take so many seconds, unless it `waits` for gates."""
        self.waits = waits
        self.rules, self.expected, self.clock, self.began = rules, expected, clock, clock()
        self.share = 0.0
        """Of the run that is done. It never falls, though an auction may start over."""

    @property
    def elapsed(self) -> float:
        """Return the seconds since the run began."""
        return self.clock() - self.began

    def describe(self, stage: Stage) -> str:
        """Update `share`, and return where the run is and how long it has left."""
        rules = self.rules
        if stage.settled >= rules.periods:
            self.share = 1.0
            return "collecting the results"
        periods = rules.auction_from(stage.settled + 1)
        # The gap falls slowly at first, and so `progress` grows about as the square of the time.
        done = stage.settled + ROUNDS_SHARE * math.sqrt(stage.progress) * len(periods)
        self.share = max(self.share, done / rules.periods)
        pace = (self.elapsed + TRUST * self.expected) / (self.share + TRUST)
        last = max(rules.periods + 1 - len(periods), periods[0])
        left = max(pace * (1 - self.share), self.gate_before(last))
        where = f"{periods_text(periods)} of {rules.periods:,}"
        if stage.round > 0:
            where += f", round {stage.round}"
        return f"{where}, about {time_text(left)} left"

    def gate_before(self, period: int) -> float:
        """Return the seconds until the auction that begins with this period may be held."""
        begins = self.rules.begins(period) if self.waits else None
        if not begins:
            return 0.0
        return (begins - datetime.now(UTC)).total_seconds() - self.rules.gate_closure


@contextmanager
def showing_progress(
    rules: Rules, expected: float, waits: bool, clock: Callable[[], float] = time.monotonic
) -> Iterator[Progress]:
    """Yield a callback that moves a bar on a terminal, and elsewhere writes a line at times."""
    forecast, screen = Forecast(rules, expected, waits, clock), console(stderr=True)
    due = LINE_SECONDS
    told = False

    def tell_of_gate(stage: Stage) -> None:
        nonlocal told
        period = min(stage.settled + 1, rules.periods)
        if not told and (wait := forecast.gate_before(period)) > LINE_SECONDS:
            zone = rules.start.tzinfo if rules.start else UTC
            gate = (datetime.now(UTC) + timedelta(seconds=wait + 0.5)).astimezone(zone)
            text = f"Waiting for the gate of period {period}, at {gate:%Y-%m-%d %H:%M:%S %Z}."
            say(f"{text} With --in-process, a run does not wait.", stderr=True)
            told = True

    def write_line(stage: Stage) -> None:
        nonlocal due
        tell_of_gate(stage)
        elapsed = forecast.elapsed
        if elapsed >= due:
            due = elapsed + max(LINE_SECONDS, LINE_SPACING * elapsed)
            text = forecast.describe(stage)
            say(f"{forecast.share:.0%}: {text}", stderr=True)

    if not screen.is_terminal:
        yield write_line
        return
    from rich import progress as rich

    columns = rich.BarColumn(20), rich.TaskProgressColumn(), rich.TextColumn("{task.description}")
    bar = rich.Progress(*columns, console=screen, transient=True, refresh_per_second=4)
    task = bar.add_task("", total=1.0)
    with ExitStack() as stack:

        def move_bar(stage: Stage) -> None:
            tell_of_gate(stage)
            bar.update(task, description=forecast.describe(stage), completed=forecast.share)
            if not bar.live.is_started:  # only now, so that what is said before stays above it
                stack.enter_context(bar)

        yield move_bar
