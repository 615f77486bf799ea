"""The `equality` check of an agent's own log: was it ever left out, or summed with fewer?"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from dadp.audit.equality import time_of
from dadp.audit.findings import Finding
from protocol import messages as m
from protocol.blind import messages as b
from protocol.log import FEWER
from protocol.recording import Digest
from protocol.records import Record
from protocol.terms import ETC

_FEWER_NOTE = re.compile(FEWER.encode() + rb"\d+ \d+ (\d{1,9})")
_OWN_PART = (
    "Sums with an agent and without it differ by its own part: its load or output in each period "
    "that was planned, and how that answers to prices. "
)
_UNAWARDED = _OWN_PART + (
    "A slow link, a restart or a lost auction has this effect too. If it recurs without such a "
    "cause, ask the neighbours whether they got awards, and have the ETC's log audited."
)
_PASSED_OVER = _OWN_PART + (
    "A search for a faulty agent has this effect too, and so has an attempt that ended before any "
    "sum, as when a new card is not believed. Ask the operator which it was."
)
_FEWER = (
    "A smaller sum hides each member among fewer, and beside the larger one it shows the part of "
    "those who are missing. A neighbour's absence and a search for a faulty agent have this effect "
    "too. `group` in the agent's file sets the least size that it accepts."
)


@dataclass
class _Auction:
    record: int
    time: float
    attempt: int = 0
    """The last one that it was summed in."""
    missed: int | None = None
    """The first that it was not, though it was in a later one."""
    usual: int = 0
    """The size that its group should have had, if the agent noted that it was far smaller."""
    sizes: list[int] = field(default_factory=list)
    """Of the groups in which it gave a masked answer."""
    is_awarded: bool = False
    cause: str = ""
    """Why it got no award, in the ETC's words."""


class Standing:
    """Follows one agent's log for the blind auctions in which it was singled out."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._auctions: dict[int, _Auction] = {}
        """By their first periods."""
        self._now: _Auction | None = None
        """The one that is not known to be over."""
        self._run, self._called, self._size = b"", 0, 0

    def add(self, record: Record, message: m.Message | Digest | None) -> None:
        """Take in the next record of the agent's log, with its message."""
        now = self._now
        if isinstance(message, b.AnyCall):
            self._call(record, message)
        elif isinstance(message, b.AnySchedule) and message.first in self._auctions:
            self._auctions[message.first].is_awarded = True
        elif now is None:
            return
        elif isinstance(message, b.Group):
            self._size = message.size
        elif isinstance(message, b.Masked | Digest) and self._size:
            now.sizes.append(self._size)
            if self._called > now.attempt + 1 and now.missed is None:
                now.missed = now.attempt + 1
            now.attempt, self._size = max(now.attempt, self._called), 0
        elif record.kind == "note" and (noted := _FEWER_NOTE.fullmatch(record.data)):
            now.usual = int(noted[1])
        elif isinstance(message, m.Refusal) and message.reason == "absent":
            now.cause = now.cause or message.detail
        elif isinstance(message, m.Lost) and self._auctions.get(message.first) is now:
            now.cause, self._now = message.cause, None
        elif isinstance(message, m.Finish) or (
            isinstance(message, m.Open) and self._auctions.get(message.period) is not now
        ):
            self._now = None

    def _call(self, record: Record, call: b.AnyCall) -> None:
        now = self._now = self._auctions.setdefault(
            call.period, _Auction(record.number, record.time)
        )
        if call.run != self._run and isinstance(call, b.Call):
            now.attempt = 0  # a trusted ETC that was started again counts from 1
        self._run, self._called, self._size = call.run, call.attempt, 0

    def findings(self) -> Iterator[Finding]:
        """Yield a note for each time that the agent was left out or summed with fewer."""
        for period, auction, text, remedy in self._events():
            text = f"in the auction of period {period} ({time_of(auction.time)}), {text}"
            about = ETC, self.name, text, remedy
            yield Finding("equality", "note", *about, period=period, record=auction.record)

    def _events(self) -> Iterator[tuple[int, _Auction, str, str]]:
        before = 0
        for period, auction in self._auctions.items():
            if not auction.sizes:
                continue  # nothing of its own was in any sum
            if not auction.is_awarded and (auction.cause or auction is not self._now):
                text = f"{self.name} was left out: it answered, and got no award"
                text += f". The ETC said: {auction.cause}" if auction.cause else ""
                yield period, auction, text, _UNAWARDED
            if auction.missed:
                text = f"{self.name} was left out of attempt {auction.missed}, and in a later one"
                yield period, auction, text, _PASSED_OVER
            least, most = min(auction.sizes), max(auction.sizes)
            if least < max(most, before, auction.usual):
                if least < most:
                    other = f"{most} in another attempt"
                else:
                    other = f"{before} before" if least < before else f"{auction.usual} as a rule"
                text = f"{self.name} was summed in a smaller group: of {least}, against {other}"
                yield period, auction, text, _FEWER
            before = auction.sizes[-1]

    def summary(self) -> str | None:
        """Return the answer in one sentence, or None if it never answered in a blind auction."""
        answered = {period: each for period, each in self._auctions.items() if each.sizes}
        if not answered:
            return None
        events = [(period, remedy is _FEWER) for period, _, _, remedy in self._events()]
        left_out = len({period for period, is_fewer in events if not is_fewer})
        fewer = sum(is_fewer for _, is_fewer in events)
        sizes = [size for each in answered.values() for size in each.sizes]
        if len(answered) == 1:
            span = f"the blind auction of period {min(answered)}"
        else:
            span = f"{len(answered):,} blind auctions of periods {min(answered)} to {max(answered)}"
        out = f"left out in {left_out:,}" if left_out else "never left out"
        small = f"summed in a smaller group in {fewer:,}"
        small = small if fewer else "never summed in a smaller group"
        size = " to ".join(map(str, dict.fromkeys((min(sizes), max(sizes)))))
        return f"In {span}, {self.name} was {out}, and {small}. Its group's size was {size}."
