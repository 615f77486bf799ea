"""What an agent tells its owner of its data, its speed and its clock."""

import logging

from agents.participant import Participant
from protocol.status import warn, withdraw

logger = logging.getLogger(__name__)


class MissingData:
    """Warns once for each stretch without data, until there is data again."""

    def __init__(self) -> None:
        self._data_range: tuple[int, int | None] | None = None
        self._lacked = 0

    def check(self, own: Participant, period: int) -> None:
        """Warn if the agent lacks data for this period, or withdraw a warning that is outdated."""
        data_range = own.data_start, own.data_end
        if own.has_data(period):
            # Its series may have grown, or begun at last. An end in the look-ahead still holds.
            if self._data_range != data_range or self._lacked < period:
                self._data_range = None
                withdraw(logger, "no-data")
        elif own.takes_part(period) and self._data_range != data_range:
            self._data_range, self._lacked = data_range, period
            first, last = data_range
            edge = f"begin at period {first}" if period < first else f"end at period {last}"
            text = (
                "%s: its lists and series %s, so it sits out period %d and all others without "
                "data. It trades again as soon as its files reach further."
            )
            withdraw(logger, "no-data")
            warn(logger, "no-data", text, own.name, edge, period)


def warn_of_slowness(own: Participant, seconds: float, allowed: float) -> None:
    """Warn that one message took longer to answer than the ETC waits."""
    what = "its custom curve" if own.has_code else "its machine"
    text = (
        "%s: it took %.3g s over one message, and the ETC waits only %g s, so it misses "
        "auctions. Make %s faster, or ask the operator for a longer `bid_timeout`."
    )
    warn(logger, "slow", text, own.name, seconds, allowed, what)


def warn_of_clocks(name: str, early: bool) -> None:
    """Warn that it declines an auction, which by its own clock is early or late."""
    if early:
        why = "the clocks differ: by its own, the ETC holds it over ten minutes before its gate"
    else:
        why = "the clocks differ, or its link is slow: by its own clock, the period has begun"
    text = "%s: it declines an auction, as %s. Check this machine's clock, or tell the operator."
    warn(logger, "clocks", text, name, why)
