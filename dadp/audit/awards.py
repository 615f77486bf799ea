"""Every signed award that an audit comes across, so that two for one period show."""

import hashlib
from array import array
from collections import defaultdict
from collections.abc import Iterator

from dadp.audit.findings import Finding
from protocol.bills import AnyAward, periods_of
from protocol.codec import is_signed_by
from protocol.keys import Card
from protocol.terms import ETC, MAX_HORIZON

BLOCK = 64
"""Periods that are stored together."""
MOST = 8
REMEDY = "Both are binding. Ask the ETC's operator which was settled, and keep both as proof."


class Awards:
    """Keeps a mark of eight bytes for each agent and period, so no signature is checked twice."""

    def __init__(self, findings: list[Finding]) -> None:
        self.findings = findings
        self._marks: defaultdict[str, dict[int, array[int]]] = defaultdict(dict)
        self._signer: tuple[Card, bytes] | None = None
        self._doubled: set[tuple[str, int]] = set()

    def add(self, award: AnyAward, raw: bytes, etc: Card | None, place: str) -> bool:
        """Note an award, report a second for its period, and return whether the ETC signed it."""
        periods, blocks = periods_of(award), self._marks[award.name]
        if etc is None or not 0 < len(periods) <= MAX_HORIZON:
            return False
        # The lowest bit says whether this is the award's own period, the last of its auction.
        mark = int.from_bytes(hashlib.sha256(raw).digest()[:8]) | 1
        block = blocks.get(award.period // BLOCK)
        if self._signer == (etc, award.market) and block and block[award.period % BLOCK] == mark:
            return True
        if not is_signed_by(raw, etc):
            return False
        self._signer = self._signer or (etc, award.market)
        if self._signer != (etc, award.market):
            return True  # another market's, which the comparison of the logs reports
        for period in periods:
            if period // BLOCK not in blocks:
                blocks[period // BLOCK] = array("Q", bytes(8 * BLOCK))
            block = blocks[period // BLOCK]
            if block[period % BLOCK] and block[period % BLOCK] | 1 != mark:
                self._report(award.name, period, place)
                break
            block[period % BLOCK] = mark if period == award.period else mark & ~1
        return True

    def _report(self, name: str, period: int, place: str) -> None:
        if (name, period) not in self._doubled and len(self._doubled) < MOST:
            self._doubled.add((name, period))
            text = f"the ETC signed two different awards for {name} in period {period}; "
            text += f"the second is in {place}"
            self.findings.append(
                Finding("integrity", "violation", ETC, name, text, REMEDY, period=period)
            )

    def names(self) -> list[str]:
        """Return the agents of which an award has been seen."""
        return list(self._marks)

    def periods(self, name: str) -> Iterator[int]:
        """Yield the period of each of an agent's awards, in order."""
        for number, block in sorted(self._marks[name].items()):
            yield from (number * BLOCK + place for place, mark in enumerate(block) if mark & 1)
