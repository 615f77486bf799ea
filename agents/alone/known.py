"""`tariff.json`: what an agent must know of its market to go on while the ETC is away."""

import logging
import math
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import msgspec

from dadp_io.errors import InputError
from dadp_io.host.files import read_json, replacing
from dadp_io.time.last_day import local_start, periods_a_day
from protocol.codec import WireError, decode, encode
from protocol.flow import Route
from protocol.messages import Bylaws, Tariff
from protocol.retailer import DAYS_AHEAD, repeating
from protocol.shapes import LONGEST_LIST, checked
from protocol.status import warn, withdraw
from protocol.timetable import start_of
from protocol.transcript import terms_digest

logger = logging.getLogger(__name__)

FORMAT = 1
TARIFF_FILE = "tariff.json"
_ROUTE: Route = "etc", "la"
"""These messages read the same on either route."""


class Prices(NamedTuple):
    """The retailer's, in one period."""

    price: float
    feed_in: float


class KnownTariff(NamedTuple):
    """The retailer's prices from period `first` on, as far as the agent has been told them."""

    first: int
    price: tuple[float, ...]
    feed_in: tuple[float, ...]
    """Both are NaN where a part is missing, and another day then stands in."""
    day: int
    """Periods in a day."""
    start: datetime | None = None
    """When the market's period 1 begins, if its days keep to a local clock."""

    def prices(self, period: int) -> Prices:
        """Return the prices of any period. Outside the lists, the nearest day in them repeats."""
        price, feed_in = (
            repeating(each, period, self.day, self.start, self.first)
            for each in (self.price, self.feed_in)
        )
        return Prices(price, min(feed_in, price))

    def updated(self, part: "KnownTariff") -> "KnownTariff":
        """Return it with a newer part laid over it. Parts may come in any order, or not at all."""
        if len(part.price) == 1:
            return part
        end, reach = part.first + len(part.price), (DAYS_AHEAD + 1) * self.day
        is_last = len(part.price) < LONGEST_LIST
        wanted = range(min(part.first, end - reach), end if is_last else part.first + reach)
        known = {t: own for t, own in self._by_period().items() if t in wanted} | part._by_period()
        periods = range(min(known), max(known) + 1)
        price, feed_in = zip(*(known.get(t, (math.nan, math.nan)) for t in periods), strict=True)
        return KnownTariff(periods[0], price, feed_in, self.day, self.start)

    def _by_period(self) -> dict[int, tuple[float, float]]:
        both = enumerate(zip(self.price, self.feed_in, strict=True), self.first)
        return {period: own for period, own in both if not math.isnan(own[0])}


def _stored_price(stored: object) -> float:
    return math.nan if stored is None else float(msgspec.convert(stored, checked(float)))


class Known:
    """The market's bylaws and its retailer's tariff. Both are None where it needs no `Bylaws`."""

    def __init__(self, path: Path | None = None) -> None:
        """Without a path, it is kept in memory."""
        self.path = path
        self.bylaws: Bylaws | None = None
        self.tariff: KnownTariff | None = None
        self._parts: list[Tariff] = []
        """The messages of the latest tariff that this process was sent."""
        self.digest: bytes | None = None
        """Of those and the bylaws, where the operator is checked."""
        self._saved: tuple[Bylaws | None, KnownTariff | None] | None = None, None
        """What the file holds. None if it is of no use."""
        self._is_unwritable = False
        if path and path.exists():
            try:
                self._load(path)
            except (InputError, WireError, KeyError, TypeError, ValueError, msgspec.DecodeError):
                self.bylaws = self.tariff = self._saved = None
                warn(
                    logger,
                    "tariff-file",
                    "%s is damaged or of a newer release, so this agent cannot plan alone until "
                    "it has reached the ETC, which tells it the tariff again.",
                    path,
                )

    @property
    def lacks_tariff(self) -> bool:
        """Say whether the market has a retailer, whose tariff has yet to come."""
        return self.bylaws is not None and self.bylaws.has_retailer and self.tariff is None

    @property
    def is_checked(self) -> bool:
        """Say whether the market checks its operator."""
        return self.bylaws is not None and self.bylaws.operator == "checked"

    def _load(self, path: Path) -> None:
        stored = read_json(path, "an agent's tariff", FORMAT)
        bylaws = decode(bytes.fromhex(stored["bylaws"]), _ROUTE)
        if not isinstance(bylaws, Bylaws):
            raise TypeError("it holds another message")
        self._take_bylaws(bylaws)
        if (tariff := stored["tariff"]) is not None:
            lists = (list(map(_stored_price, tariff[key])) for key in ("price", "feed_in"))
            self._take_tariff(Tariff(msgspec.convert(tariff["first"], checked(int)), *lists))
        self._saved = self.bylaws, self.tariff

    def learn_bylaws(self, bylaws: Bylaws | None) -> None:
        """Keep the terms that the agent was welcomed with, and drop a tariff that they outdate."""
        self._take_bylaws(bylaws)
        self._hash()
        self._save()

    def learn_tariff(self, tariff: Tariff) -> None:
        """Keep the tariff that the ETC has sent, or the part of it that fits one message."""
        self._take_tariff(tariff)
        last = self._parts[-1] if self._parts else None
        if last and len(last.price) == LONGEST_LIST == tariff.first - last.first + 1:
            self._parts.append(tariff)
        else:
            self._parts = [tariff]
        self._hash()
        self._save()

    def _hash(self) -> None:
        self.digest = None
        if self.bylaws and self.is_checked:
            self.digest = terms_digest(self.bylaws, self._parts if self.bylaws.has_retailer else ())

    def _take_bylaws(self, bylaws: Bylaws | None) -> None:
        if bylaws is None:
            self.bylaws = self.tariff = None
            return
        rules = bylaws.charter.terms.welcome
        if rules.period_hours <= 0 or (bylaws.live and rules.start is None):
            raise WireError("invalid", "its rules make no sense")
        earlier = self.bylaws.charter.terms.welcome.market if self.bylaws else None
        if not bylaws.has_retailer or rules.market != earlier:
            self.tariff = None
        self.bylaws = bylaws

    def _take_tariff(self, tariff: Tariff) -> None:
        if not tariff.price or len(tariff.price) != len(tariff.feed_in):
            raise WireError("invalid", "its tariff lacks prices")
        if self.bylaws and self.bylaws.has_retailer:
            terms = self.bylaws.charter.terms
            hours = terms.welcome.period_hours
            day, start = periods_a_day(hours), local_start(start_of(terms.welcome, terms), hours)
            first = tariff.first if len(tariff.price) > 1 else 1  # one price holds for all periods
            told = KnownTariff(first, tuple(tariff.price), tuple(tariff.feed_in), day, start)
            self.tariff = self.tariff.updated(told) if self.tariff else told

    def _save(self) -> None:
        if self.path is None or self._saved == (self.bylaws, self.tariff):
            return
        try:
            if self.bylaws:
                tariff = self.tariff and {key: getattr(self.tariff, key) for key in Tariff._fields}
                bylaws = encode(self.bylaws, _ROUTE).hex()
                with replacing(self.path) as file:
                    stored = {"format": FORMAT, "bylaws": bylaws, "tariff": tariff}
                    file.write(msgspec.json.encode(stored).decode())  # NaN becomes null
            else:
                self.path.unlink(missing_ok=True)
            self._saved, self._is_unwritable = (self.bylaws, self.tariff), False
            withdraw(logger, "tariff-file")
        except OSError as error:
            if not self._is_unwritable:
                text = "%s cannot be written (%s), so a restart would forget the latest tariff."
                warn(logger, "tariff-file", text, self.path, error.strerror)
            self._is_unwritable = True
