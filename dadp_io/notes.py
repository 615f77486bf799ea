"""What a user is told about their input."""

from collections.abc import Sequence

NAMED = 12
"""The most names that one message lists."""


def listing(names: Sequence[str]) -> str:
    """Join the first names with commas, and count the rest."""
    text = ", ".join(names[:NAMED])
    return f"{text} and {len(names) - NAMED:,} more" if len(names) > NAMED else text
