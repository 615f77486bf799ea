"""Where the retailer and each member are, and from that the community rule's g.

A place that nothing tells is taken only where all known places have one price.
"""

from collections.abc import Collection, Mapping

import numpy as np

from dadp.invoices.community import grid_price
from dadp.invoices.members import Member
from dadp.invoices.prices import EVERYWHERE, MarketPrices
from dadp.invoices.schedules import Schedules
from dadp.report.tables import periods_text
from dadp_io.arrays import Array
from dadp_io.fields import Fields, suggest
from dadp_io.notes import listing, warning

MOST_SUGGESTED = 12
SAME_PRICE = 1e-6
"""Prices that differ by less than this share differ by rounding."""


def grid_prices(
    fields: Fields,
    schedules: Schedules,
    members: Mapping[str, Member],
    price: Array,
    feed_in: Array,
    unmetered: Collection[str],
    notes: list[str],
) -> dict[str, Array]:
    """Return g for each of these members in each period. `fields` are the tariff's."""
    market = schedules.prices
    common = market.common()
    at_retailer = _at_retailer(fields, market, common)
    highest, lowest = _free_range(schedules, unmetered, price, feed_in)
    held = np.clip(at_retailer, lowest, highest)
    is_beyond = ~np.isclose(at_retailer, held, rtol=SAME_PRICE, atol=0, equal_nan=True)
    if market.retail is None and is_beyond.any():
        when = periods_text([schedules.periods[place] for place in np.flatnonzero(is_beyond)])
        text = (
            f"the market's price lay outside `feed_in` and `price` in {when}. That counts as the "
            "price of a limit, so a member that strayed from its award can pay more than with the "
            "retailer. Check both prices"
        )
        notes.append(warning("beyond-tariff", text))
    found, guessed = {}, []
    for name, member in members.items():
        in_zone = market.of_party(name)
        if in_zone is None and member.zone and EVERYWHERE not in market.zones:
            in_zone = market.zones.get(member.zone)
        if in_zone is None and member.periods:
            in_zone = common
            guessed.append(name)
        in_zone = market.unpriced() if in_zone is None else in_zone
        found[name] = grid_price(in_zone, at_retailer, highest, lowest)
    if guessed and common is None:
        text = (
            f"prices differ between zones, and nothing tells those of {listing(guessed)}. Give "
            f"--card the ETC's folder, or give each a `zone` under [members.NAME]. "
            f"{_choices(market, members[guessed[0]].zone)}"
        )
        fields.fault(None, text, "no-zone")
    elif guessed and EVERYWHERE not in market.zones:
        text = (
            f"nothing tells the zone of {listing(guessed)}, so the one price of all known zones is "
            "taken. To be sure, give --card the ETC's folder"
        )
        notes.append(warning("zone-taken", text))
    fields.check()
    return found


def _free_range(
    schedules: Schedules, unmetered: Collection[str], price: Array, feed_in: Array
) -> tuple[Array, Array]:
    """Return the highest and lowest price at the retailer's node that shows no limit.

    A price that the market's own tariff has set shows none, even if the true tariff differs. Nor
    does any price of a period that a retailer's agent has missed.
    """
    if retail := schedules.prices.retail:
        return np.fmax(price, retail.price), np.fmin(feed_in, retail.feed_in)
    is_away = np.full(len(price), bool(unmetered))
    for name in unmetered:
        if awards := schedules.parties.get(name, {}).get("power"):
            is_away &= np.isnan(awards.price)
    return np.where(is_away, np.inf, price), np.where(is_away, -np.inf, feed_in)


def _at_retailer(fields: Fields, market: MarketPrices, common: Array | None) -> Array:
    """Return the market's price at the retailer's node."""
    node = fields.text("node", None)
    if market.retail:
        if node is not None:
            fields.fault("node", "has no use, as the market's tariff has its own. Leave it out.")
        return market.retail.node_price
    if EVERYWHERE in market.zones:
        return market.zones[EVERYWHERE]
    place = node or market.root
    if place in market.zones:
        return market.zones[place]
    if common is not None:
        return common
    what = (
        "is missing, and prices differ between places"
        if node is None
        else f"is {node}, which has no price"
    )
    text = f"{what}. Name the node at which the retailer trades. {_choices(market, node)}"
    fields.fault("node", text, "no-node")
    return market.unpriced()


def _choices(market: MarketPrices, given: str | None) -> str:
    return suggest(given or "", list(market.zones)[:MOST_SUGGESTED], "Places with a price include")
