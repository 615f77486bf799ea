"""Money in integer millionths, and its exact decimal text."""

from protocol.terms import MICRO


def to_text(millionths: int) -> str:
    whole, part = divmod(abs(millionths), MICRO)
    return f"{'-' if millionths < 0 else ''}{whole}.{part:06d}"
