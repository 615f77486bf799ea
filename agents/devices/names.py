"""What a party's plants, batteries and cars are called in its readings, statement and plan."""

import re
from collections.abc import Iterator, Sequence

from dadp_io.fields import Fields
from dadp_io.keys import Key

LONGEST = 60
SIGNS = " _-.()"
"""Those that a name may have beside letters and digits. It stands in CSV headings, MQTT topics
and commands."""
_BY_PLACE = re.compile(r"(battery|car|plant|heat_store|heat_pump|chp|demand)([0-9]*)")
_TAKEN = "power", "heat", "net", "generation", "building", "connection", "indoor_temp"


def names_of(kind: str, given: Sequence[str | None]) -> Iterator[str]:
    """Yield each entry's own name, or else `car`, `car2` and so on by its place."""
    for number, name in enumerate(given, 1):
        yield name or (kind if number == 1 else f"{kind}{number}")


def kind_by_place(name: str) -> str | None:
    """Return the kind of a device that has no name of its own."""
    found = _BY_PLACE.fullmatch(name)
    return found[1] if found else None


def in_words(name: str) -> str:
    """Return "heat store" or "car 2" for such a device, and any other's name as it is."""
    found = _BY_PLACE.fullmatch(name)
    return f"{found[1].replace('_', ' ')} {found[2]}".strip() if found else name


def in_a_sentence(name: str) -> str:
    """Return "the car", but "car 2"."""
    return f"the {in_words(name)}" if kind_by_place(name) == name else in_words(name)


def capitalised(words: str) -> str:
    """Return words with a capital first letter. A name keeps its other capitals."""
    return words[:1].upper() + words[1:]


def is_reserved(name: str, kind: str) -> bool:
    """Say whether a device of this kind would be taken for something else under this name."""
    is_reading = name.endswith(("_level", "_away"))
    return is_reading or name in _TAKEN or kind_by_place(name) not in (None, kind)


def _read(fields: Fields, _: object) -> str | None:
    name = fields.text("name", None)
    if name is None:
        return None
    is_plain = all(letter.isalnum() or letter in SIGNS for letter in name)
    if not (is_plain and name[:1].isalnum() and name == name.strip() and len(name) <= LONGEST):
        fields.fault(
            "name",
            f"is {name!r:.70}. Begin it with a letter or a digit, and go on with those, spaces "
            f"and {' '.join(SIGNS.strip())} for at most {LONGEST} characters.",
        )
    return name


NAME = Key("", "what its readings are called", otherwise="by its place", read=_read, default=None)
