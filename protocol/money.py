"""Money in integer millionths, quantities in quanta, and their exact decimals."""

from decimal import Decimal

from protocol.terms import MICRO


def exactly(number: float) -> Decimal:
    """Return the decimal that a price or a quantum was stated as: its shortest text."""
    return Decimal(repr(number))


def in_quanta(whole: int, quantum: float) -> float:
    """Return the MWh of so many quanta, without a product's rounding."""
    return float(whole * exactly(quantum))


def to_text(millionths: int) -> str:
    """Return an amount of millionths as a decimal with six places."""
    whole, part = divmod(abs(millionths), MICRO)
    return f"{'-' if millionths < 0 else ''}{whole}.{part:06d}"
