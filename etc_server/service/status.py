"""`status.json`: what a running ETC shows of itself."""

import json
from functools import cache
from pathlib import Path
from typing import Any

import msgspec

from dadp_io.host.files import read_json, replacing
from etc_server.coordinator import Coordinator
from protocol.status import STATUS_FILE as STATUS_FILE
from protocol.status import Calendar, Listener, Warnings

FORMAT = 1


@cache
def keep_warnings(folder: Path) -> Warnings:
    """From the first call on, what this process's ETC warns of goes into its status too."""
    Listener("etc_server").party = warnings = Warnings(folder)
    return warnings


def write_status(folder: Path, coordinator: Coordinator) -> None:
    now, peers = coordinator.clock(), coordinator.sessions.by_name.items()
    last = coordinator.last
    status = {
        "format": FORMAT,
        "phase": coordinator.phase,
        "settled": coordinator.period - 1,
        "round": coordinator.auction.round if coordinator.auction else 0,
        "progress": coordinator.progress,
        "lost": last.loss() if last and last.lost else None,
        "left_out": last.left_out if last else {},
        "last_prices": coordinator.last_prices,
        "connected": [name for name, peer in peers if peer.is_connected(now)],
        "calendar": msgspec.to_builtins(Calendar.of(coordinator.rules)),
        "warnings": msgspec.to_builtins(keep_warnings(folder).recent),
    }
    with replacing(folder / STATUS_FILE) as file:
        file.write(json.dumps(status))


def read_status(folder: Path) -> dict[str, Any] | None:
    """None before the ETC's first start."""
    path = folder / STATUS_FILE
    return read_json(path, "an ETC's status", FORMAT) if path.exists() else None
