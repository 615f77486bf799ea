"""Calling an agent's strategy, once for each auction, and what a fault of it costs."""

import logging
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from agents.account import Account, Row
from agents.custom import Strategy, StrategyFile
from agents.devices.portfolio import Portfolio
from agents.devices.programme import Readings, Setting
from agents.participant import Participant
from agents.strategy.keys import as_bid, check_comfort
from agents.strategy.portfolio import StrategicPortfolio
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from protocol.status import warn

logger = logging.getLogger(__name__)


class _Halt(Exception):
    """Carries a strategy's fault past the handlers that would go on without its agent."""

    def __init__(self, fault: InputError) -> None:
        self.fault = fault


@contextmanager
def halting() -> Iterator[None]:
    """Raise the fault of a strategy that `halts`, as the `InputError` that it is."""
    try:
        yield
    except _Halt as halt:
        raise halt.fault from halt.fault.__cause__


class Strategist:
    """Without a strategy, it hands back the true participant and its true plan."""

    def __init__(self, account: Account) -> None:
        self.account = account
        self.given: Strategy | None = None
        """An object of this process, which goes before what the participant names."""
        self.halts = True
        """Whether a fault ends the run. In a service it costs the agent that auction."""
        self._loaded: tuple[StrategyFile, Strategy] | None = None
        self._reply: tuple[int, dict[str, Any] | InputError] = 0, {}
        self._bidder: tuple[Participant, int, Participant | None] | None = None
        self._awarded: list[Row] = []
        """The rows up to the last award that it has read, which no later entry changes."""

    def bidder(self, own: Participant, period: int, setting: Setting) -> Participant | None:
        """Return who it claims to be in the paper's auction, or None if it must sit that out."""
        if not self._plays(own, periods := range(period, period + 1)):
            return own
        if self._bidder is None or self._bidder[0] is not own or self._bidder[1] != period:
            self._bidder = own, period, None
            try:
                with self._blamed(own, period):
                    bid = self._bid(own, periods, setting)
                    bid.position(period, setting.hours)  # it runs a custom curve
                self._bidder = own, period, bid
            except InputError as error:
                warn(logger, "declined", "It sits out an auction. %s", error)
        return self._bidder[2]

    def portfolio(
        self, own: Participant, periods: range, setting: Setting, before: Readings
    ) -> Portfolio:
        """Return its plan for a blind auction, which it declines if this raises `InputError`."""
        if not self._plays(own, periods):
            return Portfolio(own, periods, setting, before)
        with self._blamed(own, periods[0]):
            bid = self._bid(own, periods, setting)
            return StrategicPortfolio(bid, own, periods, setting, before)

    def has_strategy(self, own: Participant) -> bool:
        """Say whether a strategy was given to it, or is named by the participant."""
        return self.given is not None or own.strategy is not None

    def _plays(self, own: Participant, periods: range) -> bool:
        return self.has_strategy(own) and any(map(own.carriers, periods))

    @contextmanager
    def _blamed(self, own: Participant, period: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            strategy = own.strategy if self.given is None else self.given
            label = strategy.label if isinstance(strategy, StrategyFile) else _name(strategy)
            where = f"{own.name}'s strategy `{label}`, period {period}"
            fault = InputError(*(f"{where}: {text}" for text in error.faults), code="strategy")
            if not self.halts:
                raise fault from None
            fault.__cause__ = error.__cause__
            raise _Halt(fault) from None

    def _bid(self, own: Participant, periods: range, setting: Setting) -> Participant:
        if self._reply[0] != periods[0]:
            try:
                self._reply = periods[0], self._call(own, periods[0])
            except InputError as error:
                self._reply = periods[0], error
        if isinstance(keys := self._reply[1], InputError):
            raise keys
        bid = as_bid(own, Fields(keys, "in its bid"), periods, setting) if keys else own
        check_comfort(bid, own, periods, setting.hours, self.account.indoor)
        return bid

    def _call(self, own: Participant, period: int) -> dict[str, Any]:
        strategy = self._strategy(own)
        past = [{"name": own.name, **row, "payment": float(row["payment"])} for row in self._rows()]
        try:
            with redirect_stdout(sys.stderr):  # a stray print must not spoil --json
                keys = _plain(strategy(period, past))
        except (Exception, SystemExit) as error:
            raise InputError(f"it raised {error!r}{_line_of(error)}. Mend it.") from error
        if keys is not None and not isinstance(keys, dict):
            raise InputError(
                f'it returned {keys!r:.60}. Return None, or keys such as {{"power": {{"max": 9}}}}.'
            )
        return keys or {}

    def _strategy(self, own: Participant) -> Strategy:
        named = own.strategy if self.given is None else self.given
        assert named is not None
        if not isinstance(named, StrategyFile):
            return named
        if self._loaded is None or self._loaded[0] != named:
            self._loaded = named, named.load()
        return self._loaded[1]

    def _rows(self) -> list[Row]:
        known = self._awarded[-1]["period"] if self._awarded else 0
        entries = self.account.history(known + 1)
        new = [row for entry in entries for row in entry["rows"] if row["period"] > known]
        rows = self._awarded + new
        self._awarded += [row for row in new if row["period"] <= self.account.last_award]
        return rows


def _name(strategy: object) -> str:
    return str(getattr(strategy, "__name__", type(strategy).__name__))


def _line_of(error: BaseException) -> str:
    """Say where it arose in the strategy's own file. A library's lines would help nobody."""
    frames = [
        each for each in traceback.extract_tb(error.__traceback__) if each.filename != __file__
    ]
    if not frames:  # the call itself failed
        return ""
    last = [each for each in frames if each.filename == frames[0].filename][-1]
    return f" in line {last.lineno} of {Path(last.filename).name}"


def _plain(value: Any) -> Any:
    """Return a copy in the types of a file. Tuples and arrays may stand for lists."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
