"""The `secret` check: private parameters, searched for in traffic and in others' folders."""

import re
import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from agents.account import STATE_FILE, STATEMENT_FILE, AccountEntry, read_state
from agents.account.checkpoint import CHECKPOINT_FILE
from agents.house.measurements import MEASURED_FILE
from agents.house.plan_file import PLAN_FILE
from agents.inputs.config import AGENT_FILE
from agents.inputs.entry import COEFFICIENTS, entry_table
from dadp.audit.findings import Finding
from dadp.parties import Party
from dadp_io.errors import InputError
from deploy.folders import REPORT_FILE
from etc_server.ledger import LEDGER_FILE
from etc_server.service.config import MARKET_FILE, load_market
from etc_server.service.result_file import RESULT_FILE
from etc_server.service.status import STATUS_FILE
from protocol import messages as m
from protocol.records import Record, segments

Nature = Literal["price", "quantity", "other"]
Labelled = tuple[bytes, Any]

DIGITS = 5
"""A number with fewer significant digits could turn up anywhere by chance."""
CHUNK = 2**22
_NATURES: dict[str, Nature] = dict.fromkeys(("alpha", "n", "wear", "fee", "cost"), "price")
_NATURES |= dict.fromkeys(("min", "max", "heat", "ramp", "power", "limit", "level"), "quantity")
_NATURES |= dict.fromkeys(("capacity", "start", "end", "inflow", "drain", "energy"), "quantity")
"""By the last word of a key."""
_OUTCOME_FIELDS = {
    "price": "price",
    "prices": "price",
    "shadow_price": "price",
    "unit_price": "price",
    "node_price": "price",
    "target": "quantity",
    "total": "quantity",
    "quantity": "quantity",
    "supplies": "quantity",
}
"""A marginal seller's cost is the price, and a plant at its limit is awarded that limit."""
_OUTCOME_FILES = (
    LEDGER_FILE,
    RESULT_FILE,
    STATUS_FILE,
    STATE_FILE,
    STATEMENT_FILE,
    PLAN_FILE,
    MEASURED_FILE,
    CHECKPOINT_FILE,
)
_PACKED = re.compile(rb"\xcb(?=(.{8}))", re.DOTALL)
_NUMBER = rb"-?\d{1,30}(?:\.\d{1,30})?(?:[eE][-+]?\d{1,3})?"
_WRITTEN = re.compile(rb"(?<![\w.])" + _NUMBER + rb"(?!\w)")
_LABELLED = re.compile(rb"\b(alpha|beta|m|n)[\"']?\s*[=:]\s*(" + _NUMBER + rb")")


class Secret(NamedTuple):
    """Whose private figure a number is, and under which key."""

    owner: str
    key: str
    nature: Nature


def is_distinctive(value: float) -> bool:
    """Return whether a number has too many significant digits to turn up by chance."""
    digits = len(f"{abs(value):.11e}".split("e")[0].replace(".", "").rstrip("0"))
    return digits >= (DIGITS + 2 if value.is_integer() else DIGITS)


class Secrets:
    """Gathers the figures of the agents' own files, and searches for them elsewhere."""

    def __init__(self, parties: list[Party], findings: list[Finding]) -> None:
        self.findings = findings
        self.by_value: defaultdict[float, set[Secret]] = defaultdict(set)
        self.curves: defaultdict[Labelled, list[tuple[Labelled, Secret]]]
        self.curves = defaultdict(list)
        """Round coefficients give nothing away alone, but do as a labelled pair."""
        self._seen: set[tuple[str, str, str]] = set()
        self.public: set[float] = set()
        """The figures of the retailer's tariff, which an agent may well have in its own file."""
        for party in parties:
            if party.private and party.folder:
                self._collect(party, party.folder)
            elif party.is_etc and party.folder:
                self._learn_tariff(party.folder / MARKET_FILE)
        self.packed = {struct.pack(">d", value): value for value in self.by_value}
        self.patterns = np.sort(np.array(list(self.by_value), dtype=float).view(np.uint64))
        self.sieve = np.zeros(2**16, dtype=bool)
        """Two middle bytes of each pattern, in either order, to pass over the rest quickly."""
        middles = (self.patterns >> np.uint64(24)).astype(np.uint16)
        self.sieve[middles] = self.sieve[middles.byteswap()] = True

    def _collect(self, party: Party, folder: Path) -> None:
        assert party.private
        table = entry_table(party.private)
        values = [found for key in table if key != "periods" for found in _numbers(table[key], key)]
        try:
            for entry, _ in read_state(folder / STATE_FILE):
                values += _readings(entry)
        except (InputError, AttributeError):
            pass  # a damaged entry has no figures to search for
        for key, nature, value in values:
            if is_distinctive(value):
                self.by_value[value].add(Secret(party.name, key, nature))
        tables = [(key, part) for key, part in table.items() if isinstance(part, dict)]
        if isinstance(plants := table.get("generation"), list):
            tables += [("generation", plant) for plant in plants]
        for key, device in tables:
            for names in COEFFICIENTS.values():
                linear, quadratic = ((name.encode(), device.get(name)) for name in names)
                if isinstance(linear[1], float) and isinstance(quadratic[1], float) and linear[1]:
                    secret = Secret(party.name, f"{key} curve", "other")
                    self.curves[linear].append((quadratic, secret))

    def _learn_tariff(self, market: Path) -> None:
        with suppress(InputError):
            retailer = load_market(market).rules.retailer
            if not retailer:
                return
            for figure in retailer.figures.values():
                self.public.update(figure if isinstance(figure, tuple) else [figure])

    def _report(self, secret: Secret, observer: str, place: str, record: int | None = None) -> None:
        key = observer, secret.owner, secret.key
        if key not in self._seen:
            self._seen.add(key)
            text = f"{secret.owner}'s {secret.key} is in {place}"
            remedy = "Remove it, find out how it got there, and tell its owner."
            self.findings.append(
                Finding("secret", "violation", observer, secret.owner, text, remedy, record=record)
            )

    def search_message(self, party: Party, record: Record, message: m.Message | None) -> None:
        """Report each secret in a logged message that is neither its receiver's nor an outcome."""
        if not self.by_value:
            return
        hits: list[tuple[str, float]] = []
        if isinstance(message, m.Tariff):
            self.public.update(message.price, message.feed_in)
        elif message is None or isinstance(message, m.Refusal):
            hits = [("", value) for value in self._values_in(record.data)]
        elif not self.packed.keys().isdisjoint(_PACKED.findall(record.data)):
            rules = isinstance(message, m.Welcome | m.Terms | m.Charter | m.Bylaws)
            hits = [] if rules else list(_fields(message, ""))
        for blob in ("vector", "box"):  # random bytes, in which a short text turns up by chance
            hits += [(blob, value) for value in self._doubles_in(getattr(message, blob, b""))]
        receiver = record.peer if record.kind == "sent" else party.name
        for field, value in hits:
            if value in self.public:
                continue
            for secret in self.by_value.get(value, ()):
                if secret.owner != receiver and _OUTCOME_FIELDS.get(field) != secret.nature:
                    place = f"record {record.number} of {party.name}'s log"
                    self._report(secret, receiver, place, record.number)

    def search_folder(self, party: Party) -> None:
        """Report others' secrets in any file of a party's folder but its log."""
        if party.folder is None or not (self.by_value or self.curves):
            return
        logs = set(segments(party.log))
        for path in sorted(party.folder.rglob("*")):
            if path.is_file() and path not in logs and not path.is_symlink():
                self._search_file(party, path, path.relative_to(party.folder))

    def _search_file(self, party: Party, path: Path, shown: Path) -> None:
        place = f"{party.name}'s folder, in {shown}"
        outcomes = str(shown).startswith((*_OUTCOME_FILES, REPORT_FILE))
        for chunk in _chunks(path):
            for value in self._values_in(chunk) - self.public:
                secrets = self.by_value[value]
                # Two agents may well use the same weather, or own the same kind of plant.
                if all(secret.owner != party.name for secret in secrets):
                    for secret in secrets:
                        if secret.nature == "other" or not outcomes:
                            self._report(secret, party.name, place)
            if str(shown) != AGENT_FILE and not outcomes:
                labelled = {(key, float(number)) for key, number in _LABELLED.findall(chunk)}
                found = [
                    secret
                    for pair in labelled
                    for other, secret in self.curves.get(pair, ())
                    if other in labelled
                ]
                if all(secret.owner != party.name for secret in found):
                    for secret in found:
                        self._report(secret, party.name, place)

    def _values_in(self, data: bytes) -> set[float]:
        """Secrets written out as text, or stored as doubles in either byte order."""
        if not self.by_value:
            return set()
        found = self.by_value.keys() & set(map(float, _WRITTEN.findall(data)))
        return found | self._doubles_in(data)

    def _doubles_in(self, data: bytes) -> set[float]:
        found: set[float] = set()
        if len(data) >= 8 and not data.isascii():
            middles = np.ndarray(len(data) - 7, "<u2", data, 3, (1,))
            starts = np.flatnonzero(self.sieve.take(middles))
            if not len(starts):
                return found
            for order in "<>":
                every = np.ndarray(len(data) - 7, f"{order}u8", data, strides=(1,))
                bits = every[starts].astype(np.uint64)
                places = np.searchsorted(self.patterns, bits) % len(self.patterns)
                found.update(bits[self.patterns[places] == bits].view(float).tolist())
        return found


def _readings(entry: AccountEntry) -> Iterator[tuple[str, Nature, float]]:
    """The temperatures and levels in an entry of a state file, of either format."""
    of_bids = {"indoor_temp": entry.get("indoor")}
    for readings in entry["readings"].values() if "readings" in entry else [of_bids]:
        for key, value in readings.items():
            if isinstance(value, float) and key.endswith("_level"):
                yield key.replace("_", " "), "quantity", value
            elif isinstance(value, float) and key == "indoor_temp":
                yield "indoor temperature", "other", value


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        tail = b""
        while chunk := file.read(CHUNK):
            rest = file.readline(256)
            yield tail + chunk + rest
            tail = (chunk + rest)[-7:] if not chunk.isascii() else b""


def _numbers(value: Any, key: str) -> Iterator[tuple[str, Nature, float]]:
    """Each number in an entry, with its key and what a market's outcome may share with it."""
    if isinstance(value, dict):
        for inner, item in value.items():
            if inner == "steps":
                for size, price in item:
                    yield from _numbers(size, f"{key} steps max")
                    yield from _numbers(price, f"{key} steps n")
            else:
                yield from _numbers(item, f"{key} {inner}")
    elif isinstance(value, list):
        for item in value:
            yield from _numbers(item, key)
    elif isinstance(value, float | tuple):
        nature = _NATURES.get(re.split("[ _]", key)[-1], "other")
        name = key.rsplit(" ", 1)[0] if " steps " in key else key
        for number in set(value) if isinstance(value, tuple) else (value,):
            yield name, nature, number


def _fields(value: Any, name: str) -> Iterator[tuple[str, float]]:
    if isinstance(value, float):
        yield name, value
    elif isinstance(value, tuple):
        for field, item in zip(value._fields, value, strict=True):  # type: ignore[attr-defined]
            yield from _fields(item, field)
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _fields(item, name)
