"""What the ETC tells agents of the retailer's tariff, and what a period's result says of it."""

from collections.abc import Iterator

from dadp_io.notes import Note, warning
from dadp_io.time.last_day import Days
from protocol.messages import Tariff
from protocol.retailer import DAYS_AHEAD, Rates, Retailer
from protocol.shapes import LONGEST_LIST


def tariff_from(retailer: Retailer, period: int) -> Tariff:
    """Return the tariff from a day before this period to some days after, as far as it is known.

    It always holds the last known day, so that an agent repeats it just as the ETC would.
    """
    day = retailer.day
    lists = [each for each in (retailer.price, retailer.feed_in) if isinstance(each, tuple)]
    if lists:
        last = min(period + DAYS_AHEAD * day - 1, max(map(len, lists)))
        coming = min(period, last + 1)
        day_before = min(coming - day, Days(day, retailer.start).earlier(coming, 1))
        periods = range(max(day_before, 1), last + 1)
    else:
        periods = range(period, period + 1)
    rates = [retailer.rates(t) for t in periods]
    return Tariff(periods[0], [each.price for each in rates], [each.feed_in for each in rates])


def in_parts(tariff: Tariff) -> Iterator[Tariff]:
    """Yield messages that fit the wire. Each begins with the last period of the one before."""
    for start in range(0, max(len(tariff.price) - 1, 1), LONGEST_LIST - 1):
        part = slice(start, start + LONGEST_LIST)
        yield Tariff(tariff.first + start, tariff.price[part], tariff.feed_in[part])


def notes_on(rates: Rates, ahead: dict[int, Rates]) -> Iterator[Note]:
    """Yield the notes of a settled period. `ahead` has the look-ahead that follows it, if any."""
    if rates.is_repeated:
        text = "the retailer's tariff has no value for this period, so an earlier one repeats"
        yield warning("tariff-repeated", text)
    elif repeated := [period for period, each in ahead.items() if each.is_repeated]:
        text = f"from period {repeated[0]} on, the look-ahead repeats the retailer's last day"
        yield Note("tariff-repeated", text)
    if rates.is_feed_in_cut:
        yield Note("feed-in-cut", "the retailer buys at its `price`, as its `feed_in` is higher")
