"""`checkpoint.json`: what an account's entries add up to, so that a start reads only later ones.

It holds nothing of its own. One that is missing, damaged or of other files is passed over.
"""

import contextlib
from pathlib import Path
from typing import Annotated

import msgspec

from agents.account.state_file import tail_digest
from agents.devices.measured import Sighting
from agents.devices.programme import Readings
from dadp_io.host.files import replacing

FORMAT = 1
CHECKPOINT_FILE = "checkpoint.json"


class Place(msgspec.Struct, frozen=True):
    """The end of a file, as it once was."""

    length: Annotated[int, msgspec.Meta(ge=0, lt=2**62)]
    digest: str

    @classmethod
    def at_end_of(cls, path: Path) -> "Place":
        """Return the place where this file ends now."""
        length = path.stat().st_size
        return cls(length, tail_digest(path, length) or "")

    def is_in(self, path: Path) -> bool:
        """Say whether the file still has the same bytes just before this place."""
        return tail_digest(path, self.length) == self.digest


class Checkpoint(msgspec.Struct, frozen=True):
    """An account's state at known places in its state file and its statement."""

    format: int
    state: Place
    statement: Place
    columns: list[str]
    market: bytes
    last_award: int
    last_raw: bytes
    through: int
    carried: Readings
    measured: dict[str, int | float] | None
    taken: dict[str, Sighting]
    unplanned: bool

    @classmethod
    def read(cls, path: Path) -> "Checkpoint | None":
        """Return the checkpoint, or None if it is missing, damaged or of another format."""
        with contextlib.suppress(OSError, ValueError, msgspec.DecodeError):
            found = msgspec.json.decode(path.read_bytes(), type=cls)
            return found if found.format == FORMAT else None
        return None

    def write(self, path: Path) -> None:
        """Replace the file in one step."""
        with replacing(path) as file:
            file.write(msgspec.json.encode(self).decode())
