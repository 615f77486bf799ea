"""`status.json`: what a running ETC shows of itself."""

import contextlib
import json
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import msgspec

from dadp_io.errors import InputError
from dadp_io.host.files import read_json, replacing
from etc_server.coordinator import Coordinator
from etc_server.service.price_alarm import PriceAlarm
from protocol.status import STATUS_FILE as STATUS_FILE
from protocol.status import Calendar, Listener, Warned, Warnings

FORMAT = 1


@cache
def keep_warnings(folder: Path) -> Warnings:
    """Return the folder's warnings, to which all that this process's ETC warns of is added."""
    warnings = Warnings(folder)
    Listener("etc_server").party = warnings
    warnings.withdraw(*(each.code for each in warnings.recent if each.code))  # each is found anew
    return warnings


def resume_alarm(folder: Path) -> PriceAlarm:
    """Return the price alarm as the status last showed it, since a restart does not end it."""
    with contextlib.suppress(InputError, msgspec.ValidationError):  # as after a power cut
        causes = (read_status(folder) or {}).get("price_at_cap", {})
        return PriceAlarm(msgspec.convert(causes, dict[str, str]))
    return PriceAlarm({})


def write_status(
    folder: Path,
    coordinator: Coordinator,
    alarm: PriceAlarm | None = None,
    warnings: Sequence[Warned] | None = None,
) -> None:
    """Write the ETC's status, by default with the warnings that this process keeps."""
    if warnings is None:
        keep_warnings(folder).lapse(time.time())
        warnings = keep_warnings(folder).recent
    now, peers = coordinator.clock(), coordinator.sessions.by_name.items()
    last = coordinator.last
    status = {
        "format": FORMAT,
        "phase": coordinator.phase,
        "settled": coordinator.period - 1,
        "round": coordinator.auction.round if coordinator.auction else 0,
        "progress": coordinator.progress,
        "lost": last.loss() if last and last.lost else None,
        "price_at_cap": alarm.causes if alarm else {},
        "left_out": last.left_out if last else {},
        "last_prices": coordinator.last_prices,
        "connected": [name for name, peer in peers if peer.is_connected(now)],
        "calendar": msgspec.to_builtins(Calendar.of(coordinator.rules)),
        "warnings": msgspec.to_builtins(warnings),
    }
    with replacing(folder / STATUS_FILE) as file:
        file.write(json.dumps(status))


def read_status(folder: Path) -> dict[str, Any] | None:
    """Return the ETC's status, or None before its first start."""
    path = folder / STATUS_FILE
    is_written = path.exists() and path.stat().st_size > 0  # a power cut can leave it empty
    return read_json(path, "an ETC's status", FORMAT) if is_written else None
