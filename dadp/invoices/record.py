"""`record.msgpack`: what a settlement was made from, so that a later one can correct it."""

import hashlib
from pathlib import Path

import msgspec
import numpy as np

from dadp.invoices.amounts import Metered, Meters
from dadp.invoices.schedules import Schedules
from dadp.invoices.tariff import Tariff
from dadp_io.errors import InputError
from dadp_io.host.files import check_format
from protocol.terms import Carrier

FORMAT = 1
RECORD_FILE = "record.msgpack"
_FLOATS = "<f8"


class _Head(msgspec.Struct):
    format: int


class Record(msgspec.Struct, frozen=True):
    """The readings of a settlement, with digests of its other inputs."""

    format: int
    market: str
    first_period: int
    last_period: int
    correction: int
    """0 in the first settlement of these periods, and one more in each correction."""
    made_up: bool
    awards: bytes
    tariff: bytes
    """SHA-256 of each, since a correction is of the readings alone."""
    meters: list[tuple[str, Carrier, bytes, bytes]]
    """A party, its net imports as doubles, and a byte for each that is 1 if it is an award."""
    files: list[str]
    """The others that were written beside it."""

    @classmethod
    def of(
        cls, schedules: Schedules, tariff: Tariff, meters: Meters, correction: int, made_up: bool
    ) -> "Record":
        """Make the record of a settlement, still without its list of files."""
        packed = [
            (name, carrier, imports.astype(_FLOATS).tobytes(), filled.tobytes())
            for (name, carrier), (imports, filled) in meters.items()
        ]
        span = schedules.periods[0], schedules.periods[-1]
        digests = _of_awards(schedules), _of_tariff(tariff, schedules.periods)
        return cls(FORMAT, schedules.market, *span, correction, made_up, *digests, packed, [])

    @classmethod
    def load(cls, folder: Path) -> "Record":
        """Read the record in a folder of invoices, or raise InputError."""
        path = folder / RECORD_FILE
        if not path.is_file():
            raise InputError(f"{folder}: it holds no invoices. Name the --out of `dadp settle`.")
        try:
            raw = path.read_bytes()
            check_format(path, msgspec.msgpack.decode(raw, type=_Head).format, FORMAT)
            record = msgspec.msgpack.decode(raw, type=cls)
            count = len(record.periods)
            sizes = ((len(imports), len(filled)) for _, _, imports, filled in record.meters)
            if count and all(size == (8 * count, count) for size in sizes):
                return record
        except msgspec.DecodeError:
            pass
        raise InputError(
            f"{path}: it is damaged. Restore it, or settle the earlier readings again."
        )

    @property
    def periods(self) -> range:
        """Return the periods that were settled."""
        return range(self.first_period, self.last_period + 1)

    def readings(self) -> Meters:
        """Return the net imports that were billed, by party and carrier."""
        return {
            (name, carrier): Metered(np.frombuffer(imports, _FLOATS), np.frombuffer(filled, bool))
            for name, carrier, imports, filled in self.meters
        }

    def check(self, folder: Path, schedules: Schedules, tariff: Tariff) -> None:
        """Refuse a correction whose market, periods, awards or tariff are not this record's."""
        if self.market != schedules.market:
            what = "are of another market"
        elif self.periods != schedules.periods:
            what = "are of other periods"
        elif self.awards != _of_awards(schedules):
            what = "were made from other awards"
        elif self.tariff != _of_tariff(tariff, self.periods):
            what = "were made with another tariff"
        else:
            return
        raise InputError(
            f"{folder}: its invoices {what}, and --since corrects only readings. Give the "
            "same inputs with the new meters, or settle anew without --since."
        )


def _of_awards(schedules: Schedules) -> bytes:
    digest = hashlib.sha256()
    for name, carriers in schedules.parties.items():
        for carrier, own in carriers.items():
            digest.update(f"{name}\0{carrier}\0".encode())
            digest.update(np.concatenate([own.quantity, own.payment]).astype(_FLOATS).tobytes())
    for name in sorted(schedules.without_bill):
        digest.update(f"{name}\0no bill\0".encode())
    return digest.digest()


def _of_tariff(tariff: Tariff, periods: range) -> bytes:
    """What a tariff leaves at its default adds nothing, so earlier releases' digests still hold."""
    digest = hashlib.sha256()
    for carrier, (*prices, unmetered) in tariff.rates.items():
        digest.update("\0".join([carrier, *sorted(unmetered), ""]).encode())
        digest.update(np.concatenate(prices).astype(_FLOATS).tobytes())
    if tariff.standing_charge.any():
        digest.update(b"standing_charge\0" + tariff.standing_charge.astype(_FLOATS).tobytes())
    for name, member in tariff.members.items():
        if member.periods and (member.vat or member.periods != periods):
            digest.update(f"{name}\0{member.periods}\0{member.vat}\0".encode())
    if tariff.grid_prices is not None:
        digest.update(b"community\0")
        for name, grid in tariff.grid_prices.items():
            if tariff.members[name].periods:
                digest.update(f"{name}\0".encode() + grid.astype(_FLOATS).tobytes())
    return digest.digest()
