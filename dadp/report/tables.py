"""Tables of text, and the figures in them, shared by the terminal and the report."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from protocol.terms import Role, Rules

WITHOUT_ALONE = "What an agent trades with the retailer while it plans alone is in no figure here."


class Table(NamedTuple):
    """A table holds cells of text, for the terminal or for a page."""

    title: str
    headings: Sequence[str]
    rows: list[list[str]]
    words: int
    """How many columns, from the left, hold words. The rest hold numbers."""
    footnote: str = ""
    folded: bool = False
    """Whether a page starts it folded even if it is short."""


def figure(value: float | None, places: int = 2) -> str:
    """Return a number with `places` decimals, or more if it would have under three digits."""
    if value is None:
        return "–"
    if value and abs(value) < 1:
        places = min(max(places, 2 - math.floor(math.log10(abs(value)))), 9)
    text = f"{value:,.{places}f}"
    return text if text.strip("-0.") else "0"


def in_money(heading: str, currency: str) -> str:
    """Return a heading with the currency after it, if the market names one."""
    return heading if currency == Rules.currency else f"{heading} {currency}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 line" or "1,200 lines"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 10) -> str:
    """Return names as a sentence has them: "a, b and c", or "a, b and 5 more"."""
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most:,} more"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def verb(role: Role, quantity: float) -> str:
    """Return "bought" or "sold". A negative quantity is a trade against the party's role."""
    return "bought" if (role == "la") == (quantity >= 0) else "sold"


def periods_text(periods: Sequence[int]) -> str:
    """Return rising periods in words, such as "periods 3 to 9" or "periods 1, 4"."""
    if len(periods) > 3 and periods[-1] - periods[0] == len(periods) - 1:
        return f"periods {periods[0]} to {periods[-1]}"
    numbers = ", ".join(map(str, periods[:8]))
    if len(periods) > 8:
        numbers += f" and {len(periods) - 8} more"
    return f"periods {numbers}" if len(periods) > 1 else f"period {numbers}"


def over_periods(title: str, periods: int) -> str:
    """Return a table's title with the number of periods that it covers, if there are several."""
    return f"{title}, over {periods} periods" if periods > 1 else title


def those_that_apply(notes: Mapping[str, object]) -> str:
    """Join the notes whose value is true into one text."""
    return " ".join(text for text, applies in notes.items() if applies)
