"""What the words in a meter file's headings and labels say: whose, which way, and in what unit."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from dadp_io.host.files import csv_text
from dadp_io.tables.cells import plain
from dadp_io.units import Measure, price_unit, split_measure
from deploy.folders import folder_names
from protocol.terms import Carrier


class Meaning(NamedTuple):
    """What some words say. What they do not say is None or false."""

    unit: Measure | None = None
    direction: str | None = None
    """`import`, `export`, `net` or `net export`."""
    carrier: Carrier | None = None
    band: str | None = None
    """The time of use that a register counts, such as day or night."""
    register: bool = False
    energy: bool = False
    """Whether they name a metered quantity at all."""
    foreign: bool = False
    """Whether they name what is not billed, such as reactive energy or a price."""
    behind_meter: bool = False
    """Whether they may mean all that a site used or made, not only what passed its connection."""
    odd_unit: bool = False
    """Whether they name no known unit, and have brackets that may hold another."""
    unknown: str = ""
    """Those of them that are none of these."""

    def over(self, other: "Meaning") -> "Meaning":
        """Return this meaning, with the other's word wherever this has none."""
        return Meaning._make(mine or theirs for mine, theirs in zip(self, other, strict=True))


def _words(text: str, **said: Any) -> dict[str, Meaning]:
    return dict.fromkeys(text.split(), Meaning(**said))


_VOCABULARY = {
    **_words(
        "import imports imported imp delivered offtake withdrawal bezug netzbezug afname soutirage "
        "prelievo",
        direction="import",
        energy=True,
    ),
    **_words(
        "export exports exported exp feedin injection returned received einspeisung "
        "netzeinspeisung teruglevering injectie vertido immissione",
        direction="export",
        energy=True,
    ),
    **_words(
        "consumption consumed verbrauch verbruik consumo consommation",
        direction="import",
        energy=True,
        behind_meter=True,
    ),
    **_words(
        "production produced generation erzeugung",
        direction="export",
        energy=True,
        behind_meter=True,
    ),
    **_words("net netto saldo", direction="net", energy=True),
    **_words("power electricity electric strom", carrier="power", energy=True),
    **_words("heat thermal wärme waerme", carrier="heat", energy=True),
    **_words(
        "register cumulative cumulated counter zählerstand zaehlerstand meterstand",
        register=True,
        energy=True,
    ),
    **_words(
        "energy energie reading readings value wert messwert quantity volume amount usage load "
        "menge leistung demand metered",
        energy=True,
    ),
    **_words("meter grid from to in of mean average avg active total per interval hh sum tariff"),
    **_words(
        "reactive apparent var varh kvar kvarh mvar mvarh va vah kva kvah mva therm therms btu m3 "
        "ccf gas water voltage current cost price eur gbp usd status quality flag forecast "
        "blindenergie blindleistung j kj tj pj joule joules kilojoules twh tw cal kcal mcal gcal "
        "mmbtu kbtu thm ah amp amps ampere amperes volt volts",
        foreign=True,
    ),
    **{
        word: Meaning(band=word)
        for word in "day night peak offpeak shoulder high low ht nt dag nacht t1 t2 t3 t4".split()  # noqa: SIM905
    },
}
_OBIS = re.compile(r"(?<![\d.])(?:\d-\d+:)?(\d{1,2})\.(8|9|29)\.(\d)(?:\*255)?(?![\d.])")
"""The codes of IEC 62056-61, in which 1.8.0 is active import and 2.8.0 active export."""
_PHRASES = {
    r"net[\W_]*import": "net",
    r"feed[\W_]*in|to[\W_]+grid|(?<![a-z])a-(?![a-z\d])": "export",
    r"from[\W_]+grid|(?<![a-z])a\+": "import",
    r"off[\W_]peak": "offpeak",
    r"(?:tariff?|rate)[\W_]*([1-4])": r"t\1",
}
_TOKEN = re.compile(r"[^\W_]+")
_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]?")


def _obis(code: re.Match[str]) -> str:
    direction = {"1": "import", "2": "export", "16": "net"}.get(code[1], "reactive")
    is_total = code[3] == "0"
    return f" {direction} " if is_total else f" {direction} t{code[3]} "


@lru_cache(4096)
def meaning(text: str) -> Meaning:
    """Return what the words of a heading or a label say."""
    is_price = bool(price_unit(text))
    unit, text = split_measure(text)
    text = _OBIS.sub(_obis, text)
    for phrase, word in _PHRASES.items():
        text = re.sub(phrase, f" {word} ", text)
    words = _TOKEN.findall(text)
    unknown = " ".join(word for word in words if word not in _VOCABULARY)
    found = Meaning(unit, energy=bool(unit), foreign=is_price, unknown=unknown)
    said = [_VOCABULARY[word] for word in words if word in _VOCABULARY]
    for each in said:
        found = found.over(each)
    directions = {each.direction for each in said} - {None}
    if "net" in directions or len(directions) > 1:  # net consumption, or import less export
        first = next((e.direction for e in said if e.direction not in (None, "net")), None)
        found = found._replace(direction="net export" if first == "export" else "net")
    if "grid" in words or any(each.direction and not each.behind_meter for each in said):
        found = found._replace(behind_meter=False)
    # Brackets hold the unit, and one that is not known must not pass for the market's.
    brackets = [_TOKEN.findall(inner) for inner in _BRACKETS.findall(text)]
    strange = any(inner and not _VOCABULARY.keys() & inner for inner in brackets)
    return found._replace(odd_unit=strange and not unit)


def title_meaning(title: str) -> Meaning:
    """Return the unit and the direction that a title names, if it names just one of each."""
    units = {split_measure(word)[0] for word in title.split()} - {None}
    said = meaning(title)
    if said.unknown:  # among other words, it may be the data that were exported
        said = meaning(re.sub(r"(?i)(ex|im)port\w*|generation|received", "", title))
    direction = said.direction if said.direction in ("import", "export") else None
    unit = units.pop() if len(units) == 1 else None
    return Meaning(unit, direction, unknown=said.unknown)


def own_words(text: str) -> str:
    """Return the part of a heading that may be a name: from its first unknown word to its last."""
    text = _BRACKETS.sub("", _OBIS.sub("", text))
    unknown = [word.span() for word in _TOKEN.finditer(text) if meaning(word[0]).unknown]
    return text[unknown[0][0] : unknown[-1][1]] if unknown else ""


class Meter(NamedTuple):
    """One meter, and the party that it is billed to."""

    party: str
    id: str
    """A party may have several meters, whose readings are added."""


class Names:
    """Finds a party by its name, its folder's name or a meter's id, in any case and spacing."""

    def __init__(self, parties: Iterable[str], ids: Mapping[str, str]) -> None:
        own = {name: Meter(name, name) for name in parties}
        written = {folder: own[name] for name, folder in folder_names(own).items()}
        written |= {csv_text(name).strip(): meter for name, meter in own.items()}
        self._exact = written | own | {key: Meter(party, key) for key, party in ids.items()}
        loose = {(plain(name), meter) for name, meter in self._exact.items()}
        counts = Counter(name for name, _ in loose)
        self._loose = {name: meter for name, meter in loose if name and counts[name] == 1}

    def whole(self, text: str) -> Meter | None:
        """Return the meter that the whole text names, if any."""
        text = text.strip()
        return self._exact.get(text) or (self._loose.get(plain(text)) if _has_word(text) else None)

    def within(self, text: str) -> tuple[Meter, Meaning] | None:
        """Return the meter that a heading names, and what its other words say.

        Such a heading is `home 7 export (Wh)`. The longest name wins.
        """
        if found := self._exact.get(text.strip()):
            return found, Meaning()
        tokens = [token.span() for token in _TOKEN.finditer(text)][:40]
        spans = [(a, b) for k, (a, _) in enumerate(tokens) for _, b in tokens[k:]]
        # A name such as `#12` begins or ends where no word does.
        ends = (mark.start() for mark in re.finditer(r"[\W_]", text[:400]))
        spans += [(0, end) for end in ends if text[:end] in self._exact]
        for begin, end in sorted(spans, key=lambda span: span[0] - span[1]):
            if meter := self.whole(text[begin:end]):
                rest = f"{text[:begin]} {text[end:]}"
                if meaning(rest).foreign or not meaning(_BRACKETS.sub("", rest)).unknown:
                    return meter, meaning(rest)
        return None


def _has_word(text: str) -> bool:
    """1.1 is not the party 11."""
    return any(character.isalpha() for character in text)
