"""The ETC's process: sockets, the clock and the roster file around the coordinator."""

import contextlib
import gc
import logging
import socket
import time
from pathlib import Path
from typing import Any

import zmq

from dadp_io.errors import InputError, RunError
from dadp_io.host.shutdown import Shutdown
from dadp_io.host.stamps import stamp
from etc_server.coordinator import Coordinator
from etc_server.service.config import MarketConfig
from etc_server.service.etc_folder import open_etc
from etc_server.service.price_alarm import PriceAlarm
from etc_server.service.roster import ROSTER_FILE, load_admissions, load_revoked
from etc_server.service.status import keep_warnings, resume_alarm, write_status
from protocol.channel import Server, listen, new_context
from protocol.results import AuctionResult
from protocol.settings.price_units import rule_unit_warnings
from protocol.status import warn, withdraw

logger = logging.getLogger(__name__)

CHORES_SECONDS = 0.25
"""How often the status is written and the roster file looked at."""
BATCH = 256
STRANGERS_LOGGED = 100


def serve(
    config: MarketConfig, shutdown: Shutdown, listener: int | None = None, stay: bool = False
) -> list[AuctionResult]:
    """Run the market to its end, or until told to stop.

    At the end it returns the periods that did not converge since this start.
    `listener` is the descriptor of a socket that already listens. With `stay`, it goes on
    serving awards after the last period.
    """
    warnings, roster = keep_warnings(config.folder), _RosterWatch(config.folder / ROSTER_FILE)
    alarm = resume_alarm(config.folder)
    failed: list[AuctionResult] = []
    for doubt in rule_unit_warnings(config.rules):
        warn(logger, "rules", "%s", doubt)

    def settled(result: AuctionResult) -> None:
        if not result.converged:
            failed.append(result)
        logger.info("%s", result.summary())
        alarm.add(result, coordinator)
        roster.look(coordinator)  # so that a change made during this auction holds for the next

    with open_etc(config, settled) as coordinator:
        listeners = listen(config.listen) if listener is None else [socket.socket(fileno=listener)]
        context = new_context()
        try:
            door, longest = _Door(coordinator), coordinator.sessions.frame_limit
            server = Server(context, coordinator.keys, listeners, door.admits, longest)
            logger.info("listening on %s, at period %d", config.listen, coordinator.period)
            gc.freeze()
            _loop(config, coordinator, server, roster, alarm, shutdown, stay)
            write_status(config.folder, coordinator, alarm)
        except RunError as error:
            warnings.add(str(error), time.time())
            with contextlib.suppress(OSError):  # a full disk may be the very cause
                write_status(config.folder, coordinator, alarm)
            raise
        finally:
            context.destroy()
        return failed if coordinator.phase == "done" else []


def _loop(
    config: MarketConfig,
    coordinator: Coordinator,
    server: Server,
    roster: "_RosterWatch",
    alarm: PriceAlarm,
    shutdown: Shutdown,
    stay: bool,
) -> None:
    sources: list[Any] = [server.router, server.doorman, *shutdown.descriptors]
    watched = [(source, zmq.POLLIN.value) for source in sources]
    chores_at, stepped_at = 0.0, time.monotonic()
    while True:
        if time.monotonic() >= chores_at:
            roster.look(coordinator)
            with contextlib.suppress(PermissionError):  # on Windows, a reader can be in the way
                write_status(config.folder, coordinator, alarm)
            coordinator.log.flush()
            coordinator.ledger.checkpoint()
            coordinator.publish()
            chores_at = time.monotonic() + CHORES_SECONDS
        if time.monotonic() - stepped_at > 3 * CHORES_SECONDS:
            coordinator.excuse_stall()
        stepped_at = time.monotonic()
        coordinator.step()
        if not _deliver(coordinator, server):
            continue  # a lost connection may make another step due
        if coordinator.phase == "done" and not stay:
            return
        wait = min(max(coordinator.wake_at() - coordinator.clock(), 0.0), CHORES_SECONDS)
        for source, _ in zmq.zmq_poll(watched, int(1000 * wait) + 1):
            if source is server.router:
                for incoming in server.receive(BATCH):
                    coordinator.receive(*incoming)
            elif source is server.doorman:
                server.authenticate()
            else:
                logger.info("stopped, with %d periods settled", coordinator.period - 1)
                return


def _deliver(coordinator: Coordinator, server: Server) -> bool:
    """Flush the log, send what waits in the outbox, and say whether all of it went."""
    sessions = coordinator.sessions
    if not sessions.outbox:
        return True
    outbox, sessions.outbox = sessions.outbox, []
    coordinator.log.flush()
    failed = {(peer, link) for peer, link, raw in outbox if not server.send(link, raw)}
    for peer, link in failed:
        sessions.lost(peer, link)
    return not failed


class _Door:
    """Answers for the roster, and records the first keys that it turns away."""

    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator, self.strangers = coordinator, set[bytes]()

    def admits(self, key: bytes) -> bool:
        if self.coordinator.admits(key):
            return True
        if key not in self.strangers and len(self.strangers) < STRANGERS_LOGGED:
            self.strangers.add(key)
            text = f"refused the key {key.hex()}: not admitted"
            logger.warning("%s", text)
            self.coordinator.log.add("note", "", text.encode())
        return False


class _RosterWatch:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.stamp = stamp(path)

    def look(self, coordinator: Coordinator) -> None:
        if (now := stamp(self.path)) != self.stamp:
            self.stamp = now
            withdraw(logger, "roster")
            try:
                admitted = load_admissions(self.path, coordinator.rules)
                coordinator.set_roster(admitted, load_revoked(self.path))
            except InputError as error:
                # It has no code, so that the operator learns of a roster that was ever ignored.
                logger.warning("%s The roster stays as it was.", error)
