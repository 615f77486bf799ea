"""What a bill says, and the arithmetic that its maker and its checker share.

A bill holds an agent's signed awards, and opens their commitments only as far as one sum needs,
as in Rial and Danezis (2011) and Jawurek et al. (2011).
"""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from decimal import Decimal, localcontext
from fractions import Fraction
from pathlib import Path
from typing import Any

from protocol.blind.messages import Schedule, ScheduleLine
from protocol.codec import WireError, decode
from protocol.errors import InputError
from protocol.host.files import read_json, replacing
from protocol.messages import Award, AwardLine
from protocol.money import exactly
from protocol.terms import CARRIERS, ROLES, Carrier, Role

FORMAT = 1
_LARGEST = 1e40
_DIGITS = 200

AnyAward = Award | Schedule
AnyLine = AwardLine | ScheduleLine


@dataclass(frozen=True)
class Bill:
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

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT} | asdict(self)

    def save(self, path: Path) -> None:
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(
                f"{path}: a bill cannot be saved so. Name a file in a folder that exists."
            )
        with replacing(path) as file:
            file.write(json.dumps(self.to_json(), indent=1) + "\n")

    @classmethod
    def load(cls, path: Path) -> "Bill":
        fields = read_json(path, "a bill", FORMAT)
        del fields["format"]
        kinds: dict[str, Any] = {"first_period": int, "last_period": int, "awards": list}
        kinds |= dict.fromkeys(("name", "market", "exact", "blinding"), str)
        kinds |= dict.fromkeys(("payment", "quantity"), int | float | None)
        if (
            fields.keys() != {*kinds, "role", "carrier"}
            or not all(isinstance(fields[key], kind) for key, kind in kinds.items())
            or not all(abs(fields[key] or 0) < _LARGEST for key in ("payment", "quantity"))
            or fields["role"] not in ROLES
            or fields["carrier"] not in (None, *CARRIERS)
        ):
            raise InputError(f"{path}: this is not a whole bill. Ask for it again (`dadp bill`).")
        return cls(**fields)


def read_award(raw: bytes, role: Role) -> AnyAward:
    award = decode(raw, ("etc", role))
    if not isinstance(award, AnyAward):
        raise WireError("invalid", "it is no award")
    return award


def periods_of(award: AnyAward) -> range:
    return range(award.first if isinstance(award, Schedule) else award.period, award.period + 1)


def billed_lines(
    award: AnyAward, periods: range, carrier: Carrier | None
) -> Iterator[tuple[int, AnyLine]]:
    lines: list[AnyLine] = list(award.lines)
    for line in lines:
        period = line.period if isinstance(line, ScheduleLine) else award.period
        if period in periods and carrier in (None, line.carrier):
            yield period, line


def open_figure(line: AnyLine, of_quantity: bool) -> Fraction | None:
    """The line's payment or quantity, unless it is sealed."""
    if line.quantity is None or line.payment is None:
        return None
    return Fraction(exactly(line.quantity) if of_quantity else line.payment)


def weight(line: ScheduleLine, role: Role, of_quantity: bool) -> Fraction:
    """What one quantum of net supply adds to the bill."""
    each = Fraction(exactly(line.quantum)) * (-1 if role == "la" else 1)
    return each if of_quantity else each * Fraction(exactly(line.price or 0.0))


def decimal_text(amount: Fraction) -> str:
    with localcontext(prec=_DIGITS):
        return f"{Decimal(amount.numerator) / amount.denominator:f}"


def rounded(amount: Fraction, of_quantity: bool) -> float:
    return float(amount if of_quantity else round(amount, 6))
