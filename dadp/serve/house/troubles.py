"""What a household should know in time: a level that falls short, and an award that is not met."""

from collections.abc import Iterator

from agents.devices.names import in_a_sentence
from dadp.serve.house.outlook import INDOORS, NET, Outlook, rounded


def troubles(outlook: Outlook) -> list[str]:
    """Return a warning for each, as far ahead as the plan reaches."""
    short = [text for name in outlook.stores for text in _short(outlook, name)]
    return [*short, *_cold(outlook), *_off_the_award(outlook)]


def _short(outlook: Outlook, name: str) -> Iterator[str]:
    who, unit, others = in_a_sentence(name), outlook.units.energy, []
    for row, later in zip(outlook.coming, [*outlook.coming[1:], None], strict=False):
        if name not in row.short:
            continue
        if later and name in later.away and name not in row.away:
            when = f"at {outlook.time(later.start)}" if later.start else f"in period {later.period}"
            level = outlook.level(row, name)
            needed = level + row.short[name]
            yield (
                f"As now planned, {who} will be short for its trip {when}: it will hold "
                f"{rounded(level)} of the {rounded(needed)}\xa0{unit} that it needs."
            )
        else:
            others.append(row)
    if others:
        most = rounded(max(row.short[name] for row in others))
        yield f"{outlook.span(others)} {who} is up to {most}\xa0{unit} below what it should hold."


def _cold(outlook: Outlook) -> Iterator[str]:
    if rows := [row for row in outlook.coming if INDOORS in row.short]:
        lowest = min(row.level[INDOORS] for row in rows)
        yield f"{outlook.span(rows)} it is too cold indoors, down to {lowest:.1f}\xa0°C."


def _off_the_award(outlook: Outlook) -> Iterator[str]:
    rows = [row for row in outlook.coming if row.awarded is not None]
    gaps = [(row.power[NET] - (row.awarded or 0.0)) * outlook.units.hours for row in rows]
    sums = {"more": sum(x for x in gaps if x > 0), "less": -sum(x for x in gaps if x < 0)}
    if told := [f"{rounded(x)}\xa0{outlook.units.energy} {word}" for word, x in sums.items() if x]:
        yield (
            f"{outlook.span(rows)} the house cannot keep to its award, by what was measured. It "
            f"takes {' and at other times '.join(told)} than agreed. The award still counts."
        )
