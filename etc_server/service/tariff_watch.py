"""The retailer's tariff in a running ETC, read again whenever its files have changed."""

import logging
from pathlib import Path

from dadp_io.errors import InputError
from dadp_io.host.stamps import Stamp, stamp
from dadp_io.notes import is_warning
from dadp_io.series.reader import REPEATED_PERIODS
from etc_server.service.config import MARKET_FILE, MarketConfig, reread_retailer
from protocol.retailer import Retailer
from protocol.status import warn, withdraw

logger = logging.getLogger(__name__)


class TariffWatch:
    """Keeps the last tariff that could be read, and the stamps of its files."""

    def __init__(self, config: MarketConfig, retailer: Retailer) -> None:
        self.config, self.retailer = config, retailer
        self._files = {config.folder / MARKET_FILE}
        self._stamps: dict[Path, Stamp] = {}
        self._read_at = 0
        """The period from which on the files were last read without a fault."""
        self._told: set[str] = set()
        self._has_failed = False

    def fresh(self, period: int) -> Retailer:
        """Return what the files say for an auction that begins with this period, or said last."""
        stamps = {path: stamp(path) for path in self._files}
        # A table by time of day is read only so far ahead.
        if stamps == self._stamps and 0 <= period - self._read_at < REPEATED_PERIODS // 2:
            return self.retailer
        notes: list[str] = []
        try:
            new = reread_retailer(self.config, period, notes, self._files)
        except InputError as error:
            faults = " ".join(error.faults[:3])
            self._tell([f"the retailer's tariff stays as it was last read. {faults}"])
            self._has_failed = True
            return self.retailer
        if self._has_failed:
            logger.info("the retailer's tariff is read again, and holds from period %d on", period)
        self._stamps, self._read_at, self._has_failed = stamps, period, False
        self.retailer = new.filled_from(self.retailer)
        self._tell([note for note in notes if is_warning(note)])
        return self.retailer

    def _tell(self, texts: list[str]) -> None:
        """Warn of each once, for as long as it holds."""
        withdraw(logger, "tariff", but=texts)
        for text in texts:
            if text not in self._told:
                warn(logger, "tariff", "%s", text)
        self._told = set(texts)
