"""What a bill says, and the arithmetic that its maker and its checker share.

A bill holds an agent's signed awards, and opens their commitments only as far as one sum needs,
as in Rial and Danezis (2011) and Jawurek et al. (2011). A schedule bill opens each of them.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal, localcontext
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

import msgspec

from dadp_io.errors import InputError
from dadp_io.host.files import read_json, replacing
from protocol.blind.messages import AnySchedule, RetailLine, RetailSchedule, ScheduleLine
from protocol.codec import WireError, decode
from protocol.messages import Award, AwardLine
from protocol.money import exactly
from protocol.status import Calendar
from protocol.terms import CARRIERS, PERIOD_HOURS, ROLES, Carrier, Role, Rules

FORMAT = 2
"""A bill with no calendar and no schedule is written in format 1, which every release reads."""
_LARGEST = 1e40
_DIGITS = 200
_LATEST = 2.2e11
"""Seconds from 1970 to about the year 9000."""

AnyAward = Award | AnySchedule
AnyLine = AwardLine | ScheduleLine


class Opening(msgspec.Struct, frozen=True, gc=False, forbid_unknown_fields=True):
    """What one sealed line of an award stands for."""

    period: int
    carrier: Carrier
    supply: Annotated[int, msgspec.Meta(gt=-(2**62), lt=2**62)] | None
    """Net, in the line's quanta. None where the agent did not trade, which opens as 0."""
    blinding: str
    """In hex."""


@dataclass(frozen=True)
class Bill:
    """An agent's proof of one payment or quantity, from its signed awards."""

    name: str
    role: Role
    market: str
    first_period: int
    last_period: int
    carrier: Carrier | None
    """Set if it proves that carrier's quantity in one period, and no payment."""
    payment: float | None
    """What an LA pays or an ESP gets, to a millionth."""
    quantity: float | None
    exact: str
    """The payment or the quantity, with all its digits."""
    blinding: str
    """In hex. With it, the weighted sum of the commitments opens to `exact`."""
    awards: list[str]
    """In hex, as the ETC signed them."""
    calendar: Calendar | None = None
    """The market's unit, clock and currency, as the agent was told them. Nobody signs it."""
    schedule: list[Opening] | None = None
    """In a schedule bill, one for each sealed line of its periods. Open lines need none."""

    @property
    def unit(self) -> str:
        """Return the unit of quantities. A market in kWh always puts its calendar into its
        bills."""
        return self.calendar.unit if self.calendar else Rules.unit

    def to_json(self) -> dict[str, Any]:
        """Return the bill's fields, in the oldest format that can hold them."""
        fields: dict[str, Any] = msgspec.to_builtins(self)
        if self.calendar is None and self.schedule is None:
            return {"format": 1} | {k: v for k, v in fields.items() if k not in _SINCE_2}
        return {"format": FORMAT} | fields

    def save(self, path: Path) -> None:
        """Write the bill as JSON, in place of any file of that name."""
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(
                f"{path}: a bill cannot be saved so. Name a file in a folder that exists."
            )
        with replacing(path) as file:
            file.write(json.dumps(self.to_json(), indent=1) + "\n")

    @classmethod
    def load(cls, path: Path) -> "Bill":
        """Read a bill, and raise InputError if a field is missing or of the wrong kind."""
        fields = read_json(path, "a bill", FORMAT)
        damaged = InputError(f"{path}: this is not a whole bill. Ask for it again (`dadp bill`).")
        try:
            later = {}
            if fields.pop("format") > 1:
                later = {k: msgspec.convert(fields.pop(k), kind) for k, kind in _SINCE_2.items()}
        except (KeyError, msgspec.ValidationError):
            raise damaged from None
        kinds: dict[str, Any] = {"first_period": int, "last_period": int, "awards": list}
        kinds |= dict.fromkeys(("name", "market", "exact", "blinding"), str)
        kinds |= dict.fromkeys(("payment", "quantity"), int | float | None)
        if (
            fields.keys() != {*kinds, "role", "carrier"}
            or not all(isinstance(fields[key], kind) for key, kind in kinds.items())
            or not all(abs(fields[key] or 0) < _LARGEST for key in ("payment", "quantity"))
            or not _is_usable(later.get("calendar"))
            or fields["role"] not in ROLES
            or fields["carrier"] not in (None, *CARRIERS)
        ):
            raise damaged
        return cls(**fields, **later)


def _is_usable(calendar: Calendar | None) -> bool:
    return calendar is None or (
        PERIOD_HOURS[0] <= calendar.period_hours <= PERIOD_HOURS[1]
        and abs(calendar.start or 0) < _LATEST
    )


_SINCE_2: dict[str, Any] = {"calendar": Calendar | None, "schedule": list[Opening] | None}


def read_award(raw: bytes, role: Role) -> AnyAward:
    """Decode an award to an agent of this role, and raise WireError for anything else."""
    award = decode(raw, ("etc", role))
    if not isinstance(award, AnyAward):
        raise WireError("invalid", "it is no award")
    return award


def periods_of(award: AnyAward) -> range:
    """Return the periods that an award settles."""
    return range(award.first if isinstance(award, AnySchedule) else award.period, award.period + 1)


def billed_lines(
    award: AnyAward, periods: range, carrier: Carrier | None
) -> Iterator[tuple[int, AnyLine]]:
    """Yield an award's lines of these periods and this carrier, each with its period."""
    lines: list[AnyLine] = list(award.lines)
    for line in lines:
        period = line.period if isinstance(line, ScheduleLine) else award.period
        if period in periods and carrier in (None, line.carrier):
            yield period, line


def retail_lines(award: AnyAward) -> dict[int, RetailLine]:
    """Return the retailer's part in each of an award's periods, if the market has a tariff."""
    lines = award.retailer if isinstance(award, RetailSchedule) else []
    return {line.period: line for line in lines}


def open_figure(line: AnyLine, of_quantity: bool) -> Fraction | None:
    """Return the line's payment or quantity, or None if it is sealed."""
    if line.quantity is None or line.payment is None:
        return None
    return Fraction(exactly(line.quantity) if of_quantity else line.payment)


def weight(line: ScheduleLine, role: Role, of_quantity: bool) -> Fraction:
    """Return what one quantum of net supply adds to the bill."""
    each = Fraction(exactly(line.quantum)) * (-1 if role == "la" else 1)
    return each if of_quantity else each * Fraction(exactly(line.price or 0.0))


def decimal_text(amount: Fraction) -> str:
    """Return an amount as a decimal with all its digits and no exponent."""
    with localcontext(prec=_DIGITS):
        return f"{Decimal(amount.numerator) / amount.denominator:f}"


def rounded(amount: Fraction, of_quantity: bool) -> float:
    """Return a quantity as a float, or a payment rounded to a millionth."""
    return float(amount if of_quantity else round(amount, 6))
