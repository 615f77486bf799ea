"""The one check of whether the method goes on, and how it has ended."""

from enum import Enum, auto

from etc_server.blind.tolerances import (
    LEAST_GAP,
    PATIENCE,
    REDUCED,
    SHORTEST_STEP,
    STALL,
    Residuals,
)


class Status(Enum):
    """Whether the method goes on, and if not, how it has ended."""

    UNSOLVED = auto()
    SOLVED = auto()
    ALMOST_SOLVED = auto()
    """Rounding allows no more progress, and the `REDUCED` tolerances hold."""
    INSUFFICIENT_PROGRESS = auto()


class Termination:
    """Follows the iterates on the way to one set of tolerances."""

    def __init__(self, tolerances: Residuals) -> None:
        self.tolerances = tolerances
        self._history: list[Residuals] = []
        self._steps: list[float] = []

    def check(self, residuals: Residuals, step: float) -> Status:
        """Judge the iterate that a step of this length has led to."""
        self._history.append(residuals)
        self._steps.append(step)
        if residuals.are_within(self.tolerances):
            return Status.SOLVED
        if residuals.are_within(REDUCED):
            tries = sum(each.are_within(REDUCED) for each in self._history)
            if tries > PATIENCE or residuals.gap < LEAST_GAP:
                return Status.ALMOST_SOLVED
        elif self._has_stalled():
            return Status.INSUFFICIENT_PROGRESS
        return Status.UNSOLVED

    def _has_stalled(self) -> bool:
        if sum(each.gap < LEAST_GAP for each in self._history) > PATIENCE:
            return True
        if len(self._steps) >= PATIENCE and max(self._steps[-PATIENCE:]) < SHORTEST_STEP:
            return True
        distances = [
            max(own / most for own, most in zip(each, REDUCED, strict=True))
            for each in self._history
        ]
        before, since = distances[:-STALL], distances[-STALL:]
        return bool(before) and min(since) > before[-1] / 2
