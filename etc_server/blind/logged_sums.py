"""Logging an attempt's sums: an excerpt of each iteration's, and the last responses whole."""

from collections import deque

from dadp_io.arrays import Array
from etc_server.auction import Occasion
from protocol.blind import excerpts
from protocol.recording import add_sums


class LoggedSums:
    """Writes an attempt's sums to the occasion's `sums_log`, if it has one."""

    def __init__(self, occasion: Occasion, parts: list[list[str]]) -> None:
        self.occasion, self.parts = occasion, parts
        self._responses: deque[tuple[int, Array]] = deque(maxlen=excerpts.WHOLE)
        """With their rounds. Which are the last is known only when the solve has ended."""

    def add(self, round_: int, exchange: str, products: int, vectors: Array) -> None:
        """Log one round's sums, or an excerpt of those that every iteration has."""
        if self.occasion.sums_log is None:
            return
        if exchange == "respond":
            self._responses.append((round_, vectors.copy()))
        elif exchange == "close":
            self.end_solve()
        if exchange in excerpts.KEPT:
            self._write(round_, vectors[:, excerpts.places(exchange, products)], True)
        else:
            self._write(round_, vectors, False)

    def end_solve(self) -> None:
        """Log the last responses whole. Call this too when an attempt is given up."""
        while self._responses:
            self._write(*self._responses.popleft(), False)

    def _write(self, round_: int, vectors: Array, are_excerpts: bool) -> None:
        if log := self.occasion.sums_log:
            when = self.occasion.run, self.occasion.periods[0], round_
            add_sums(log, *when, self.parts, vectors, are_excerpts)
