"""An agent's folder: opening its files for a run, and closing them in good order."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from agents.account import FileAccount
from agents.alone.known import TARIFF_FILE, Known
from agents.bidder import Bidder
from agents.blind.attendance import ATTEMPTS_FILE, Attendance
from agents.blind.peers import PINS_FILE, SMALLEST_GROUP, Peers
from agents.house.sightings import Inbox
from agents.inputs.config import ETC_CARD_FILE, AgentConfig
from agents.inputs.source import Source
from dadp_io.errors import InputError
from dadp_io.host.files import occupied
from protocol.keys import KEYS_FILE, Card, Keys
from protocol.log import FileLog
from protocol.records import LOG_FILE

logger = logging.getLogger(__name__)


def load_etc_card(config: AgentConfig) -> Card:
    """Return the ETC's card from the agent's folder, and refuse anyone else's."""
    path = config.folder / ETC_CARD_FILE
    if not path.exists():
        raise InputError(f"{path}: this file is missing. Copy the ETC's public card to it.")
    card = Card.load(path)
    if card.role != "etc":
        raise InputError(f"{path}: this is the card of {card.name}. Copy the ETC's card to it.")
    return card


@contextmanager
def open_agent(
    config: AgentConfig, clock: Callable[[], float] = time.monotonic
) -> Iterator[Bidder]:
    """Yield a bidder that goes on from the awards and levels in its folder, which it locks."""
    folder, participant = config.folder, config.participant
    keys, etc = Keys.load(folder / KEYS_FILE), load_etc_card(config)
    with occupied(folder):
        account = FileAccount(participant.role, folder)
        card = keys.card(participant.name, participant.role)
        sizes = config.log_megabytes, config.log_keep_megabytes
        log = FileLog(folder / LOG_FILE, card, keys, *sizes, logger)
        peers = Peers(participant.group or SMALLEST_GROUP, folder / PINS_FILE, config.roster)
        parts = participant, keys, etc, config.publish_bids, account, log, clock, peers
        bidder = Bidder(*parts, known=Known(folder / TARIFF_FILE))
        bidder.source, bidder.guards = Source(config), config.guards
        bidder.gauges.inbox = Inbox(folder)
        bidder.attendance = Attendance(card, log, folder / ATTEMPTS_FILE)
        bidder.keeps_digests = config.log_masked == "digests"
        try:
            yield bidder
        except OSError:
            raise  # the disk has failed, and the log may end in half a record
        except Exception:
            log.close(account.last_award, finished=False)
            raise
        log.close(account.last_award, finished=bidder.done)
