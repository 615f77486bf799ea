"""The ETC's folder: opening its files for a run, and closing them in good order."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from dadp_io.errors import InputError
from dadp_io.host.files import occupied
from etc_server.coordinator import Coordinator
from etc_server.ledger import LEDGER_FILE, Ledger, LedgerError
from etc_server.ledger.recovery import Unrecovered
from etc_server.service.config import MarketConfig
from etc_server.service.result_file import ResultFile
from etc_server.service.roster import ROSTER_FILE, load_admissions, load_revoked
from etc_server.service.status import read_status
from etc_server.service.tariff_watch import TariffWatch
from protocol.bills import Bill
from protocol.codec import WireError
from protocol.keys import KEYS_FILE, Keys
from protocol.log import FileLog
from protocol.records import LOG_FILE
from protocol.results import AuctionResult
from protocol.terms import ETC

logger = logging.getLogger(__name__)


@contextmanager
def open_etc(
    config: MarketConfig,
    on_settled: Callable[[AuctionResult], None],
    clock: Callable[[], float] = time.monotonic,
) -> Iterator[Coordinator]:
    """Yield a coordinator that goes on at the ledger's first unsettled period."""
    folder = config.folder
    keys = Keys.load(folder / KEYS_FILE)
    roster = load_admissions(folder / ROSTER_FILE, config.rules)
    revoked = load_revoked(folder / ROSTER_FILE)
    bills = {file: Bill.load(file) for file in config.bills}
    path = folder / LEDGER_FILE
    has_run = (folder / LOG_FILE).exists()
    if has_run and not (path.exists() and path.stat().st_size):
        raise InputError(
            f"{path}: it is missing or empty, though this ETC has run. Restore it, "
            f"or for a new market move {LOG_FILE} away too."
        )
    with occupied(folder), closing(Ledger(folder / LEDGER_FILE)) as ledger:
        sizes = config.log_megabytes, config.log_keep_megabytes
        log = FileLog(folder / LOG_FILE, keys.card(ETC, "etc"), keys, *sizes, logger)
        try:
            results = ResultFile(folder, ledger)
            if has_run and _last_shown(folder) > ledger.last_period():
                ledger.set_doubt("the ledger is older than the rest of its folder")
            parts = config.rules, keys, roster, ledger, log
            coordinator = Coordinator(*parts, clock, on_settled, time.time)
            coordinator.sessions.log_masked = config.log_masked
            if config.rules.retailer:
                coordinator.read_tariff = TariffWatch(config, config.rules.retailer).fresh
            coordinator.accepts_loss = config.accept_loss
            coordinator.set_roster(roster, revoked)
            for file, bill in bills.items():
                try:
                    coordinator.take_bill(bill)
                except (WireError, ValueError, TypeError):
                    log.close(ledger.last_period(), finished=False)
                    raise InputError(
                        f"{file}: it holds an award that this ETC did not sign for {bill.name}. "
                        "Ask for the bill again."
                    ) from None
            coordinator.publish = results.step
            yield coordinator
        except LedgerError as error:
            raise ledger.failure(error) from None
        except Unrecovered:
            log.close(ledger.last_period(), finished=False)
            raise
        log.close(coordinator.period - 1, finished=coordinator.phase == "done")
        results.finish()


def _last_shown(folder: Path) -> int:
    """Return the last period that the status showed as settled, or 0 if that is damaged."""
    try:
        return int((read_status(folder) or {}).get("settled", 0))
    except InputError:
        return 0
