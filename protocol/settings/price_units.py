"""Warnings of prices that seem to have been left per MWh in a file that counts in kWh."""

from collections.abc import Iterable, Iterator

from dadp_io.notes import Note, warning
from protocol.terms import Rules

DEAREST_KWH = 10.0
"""No usual price of a kWh is further from 0, in a currency whose unit is worth about a euro."""
HIGHEST_CAP = 100.0
"""A cap may lie well above every price."""
_LIKE_A_EURO = {"EUR", "USD", "GBP", "CHF", "AUD", "CAD", "NZD", "SGD", "€", "$", "£"}


def is_like_a_euro(currency: str) -> bool:
    """Say whether the size of a price shows its unit. In yen or cents, 30 for a kWh is usual."""
    return currency == Rules.currency or currency.upper() in _LIKE_A_EURO


def left_in_mwh(what: str, prices: Iterable[float], most: float = DEAREST_KWH) -> Iterator[Note]:
    """Yield a warning if one of these prices of a kWh is further from 0 than `most`."""
    if wild := [price for price in prices if abs(price) > most]:
        price = max(wild, key=abs)
        yield warning(
            "left-in-mwh",
            f"{what} is {price:g} for a kWh, which looks like a price for a MWh. If it is one, "
            f"write {price / 1000:g}",
        )


def rule_unit_warnings(rules: Rules) -> Iterator[Note]:
    """Yield a warning for each price bound or retail price that seems to be per MWh."""
    if rules.unit != "kWh":
        return
    is_known = is_like_a_euro(rules.currency)
    if is_known or rules.price_cap == Rules.price_cap:
        yield from left_in_mwh("`price_cap`", [rules.price_cap], HIGHEST_CAP)
    if is_known or rules.price_floor == Rules.price_floor:
        yield from left_in_mwh("`price_floor`", [rules.price_floor])
    if not (rules.retailer and is_known):
        return
    for key in ("price", "feed_in"):
        figure = getattr(rules.retailer, key)
        prices = figure if isinstance(figure, tuple) else [figure]
        yield from left_in_mwh(f"the retailer's `{key}`", prices)
