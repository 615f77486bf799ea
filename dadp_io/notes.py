"""What a user is told about their input: notes, warnings and faults, each with a code.

Each is a `str`, the very text that is printed. A program decides by its code, never by its words.
"""

from collections.abc import Sequence
from typing import Self

NAMED = 12
"""The most names that one message lists."""
_WARNING = "warning: "


class Note(str):
    """How some input was read. A warning says that this may not be what its author meant."""

    code: str
    """Its kind, such as "unused-column". It stays the same when the words change."""
    text: str
    """Its words, without the "warning: " that a warning begins with."""
    is_warning: bool

    def __new__(cls, code: str, text: str, is_warning: bool = False) -> Self:
        """Make a note. If it is a warning, its string begins with "warning: "."""
        note = super().__new__(cls, _WARNING + text if is_warning else text)
        note.code, note.text, note.is_warning = code, text, is_warning
        return note

    def __reduce__(self) -> tuple[type[Self], tuple[str, str, bool]]:
        return type(self), (self.code, self.text, self.is_warning)

    def at(self, place: object) -> "Note":
        """Return the same note, with a place such as a file before its words."""
        return Note(self.code, f"{place}: {self.text}", self.is_warning)


class Fault(str):
    """Why some input is refused. Its text names the file, the field and the remedy."""

    code: str
    """Its kind, such as "missing-key". One that has no kind of its own is "invalid"."""
    where: str | None
    """The file and the table that it is in, if it was found in a table of settings."""
    key: str | None
    """The key of that table that it is about, if it is about one."""

    def __new__(
        cls, code: str, text: str, where: str | None = None, key: str | None = None
    ) -> Self:
        """Make a fault, whose string is `text`."""
        fault = super().__new__(cls, text)
        fault.code, fault.where, fault.key = code, where, key
        return fault

    def __reduce__(self) -> tuple[type[Self], tuple[str, str, str | None, str | None]]:
        return type(self), (self.code, str(self), self.where, self.key)


def warning(code: str, text: str) -> Note:
    """Make a note that is a warning."""
    return Note(code, text, is_warning=True)


def is_warning(note: str) -> bool:
    """Say whether a note is a warning. A program may have added plain text to the notes."""
    return note.is_warning if isinstance(note, Note) else note.startswith("warning")


def listing(names: Sequence[str]) -> str:
    """Join the first names with commas, and count the rest."""
    text = ", ".join(names[:NAMED])
    return f"{text} and {len(names) - NAMED:,} more" if len(names) > NAMED else text
