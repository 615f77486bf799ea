"""The latest auctions that an agent went without, as its status names them."""

import msgspec

MOST_SPANS = 20


class Missed(msgspec.Struct, frozen=True):
    """Periods in a row that it wanted to trade in, and got no award for."""

    first: int
    last: int
    cause: str | None = None
    """What the ETC said of a lost auction. None if the agent or the ETC was away."""


def with_periods(
    spans: tuple[Missed, ...], periods: range, cause: str | None
) -> tuple[Missed, ...]:
    """Return the spans with these later periods added."""
    spans, first = without_periods(spans, periods), periods[0]
    if spans and (spans[-1].last, spans[-1].cause) == (first - 1, cause):
        spans, first = spans[:-1], spans[-1].first
    return (*spans, Missed(first, periods[-1], cause))[-MOST_SPANS:]


def without_periods(spans: tuple[Missed, ...], periods: range) -> tuple[Missed, ...]:
    """Return the spans less these periods, as when their award has come after all."""
    parts = (
        part
        for span in spans
        for part in (
            Missed(span.first, min(span.last, periods.start - 1), span.cause),
            Missed(max(span.first, periods.stop), span.last, span.cause),
        )
    )
    return tuple(part for part in parts if part.first <= part.last)
