"""`contact.json`: which ETC's card has worked, so that no later outage is taken for a wrong key."""

import contextlib
import json
from pathlib import Path

from dadp_io.errors import InputError
from dadp_io.host.files import read_json, replacing
from protocol.codec import is_signed_by
from protocol.keys import Card

FORMAT = 1
CONTACT_FILE = "contact.json"


class Contact:
    """Remembers whether a handshake with this card of the ETC has ever succeeded."""

    def __init__(self, folder: Path, etc: Card, last_award: bytes) -> None:
        """An award that the card has signed proves as much, as in an earlier release's folder."""
        self.path, self.fingerprint = folder / CONTACT_FILE, etc.fingerprint
        self.has_worked = bool(last_award) and is_signed_by(last_award, etc)
        with contextlib.suppress(InputError):  # it is missing before the first contact
            stored = read_json(self.path, "an agent's contact", FORMAT)
            self.has_worked |= stored.get("fingerprint") == self.fingerprint

    def confirm(self) -> None:
        """Note that a handshake with the card has succeeded."""
        if not self.has_worked:
            self.has_worked = True
            with replacing(self.path) as file:
                json.dump({"format": FORMAT, "fingerprint": self.fingerprint}, file)
