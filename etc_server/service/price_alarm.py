"""The alarm of a market whose price is at the cap, as when its one seller has gone."""

import logging
from collections.abc import Collection, Mapping

from dadp_io.notes import listing
from etc_server.coordinator import Coordinator
from protocol.results import AuctionResult, MarketResult, span
from protocol.terms import Carrier, Rules

logger = logging.getLogger(__name__)

NEAR = 0.9
"""Of the cap. Stores and lines pass a shortage's price on, less their losses."""
SUSPECT, JUMP = 0.5, 2.0
"""Without a tariff, this share of the cap is enough if an agent is absent and the price has
risen so many times."""
_NOBODY_ABSENT = "Nobody was absent, so a seller sat out, had too little, or asked that much"


class PriceAlarm:
    """An alarm that holds from an auction with a price near the cap until one without."""

    def __init__(self, causes: Mapping[str, str]) -> None:
        self.causes = dict(causes)
        """For each carrier whose alarm holds, what happened and what to do."""
        self._usual: dict[Carrier, float] = {}
        """The highest price of the last auction that raised no alarm."""
        self._prices: dict[Carrier, dict[int, float]] = {}
        """The highest in each period of the auction that is being settled."""

    def add(self, result: AuctionResult, coordinator: Coordinator) -> None:
        """Take in a settled period, and judge its auction once that was the last of it."""
        rules = coordinator.membership.zoned
        for market in result.markets:
            if (price := _highest(market, rules)) is not None:
                self._prices.setdefault(market.carrier, {})[result.period] = price
        if result.period < coordinator.period - 1:
            return
        prices, self._prices = self._prices, {}
        # Once the stores are empty too, a market without its seller has no price at all.
        if not (result.absent or result.lost):
            self.causes.clear()
        if result.absent and not result.lost:
            self._check_sellers(result, prices.keys(), coordinator)
        for carrier, own in prices.items():
            if cause := self._cause(carrier, own, result.absent, rules):
                self.causes[carrier] = cause
                logger.warning("%s", cause)
            else:
                self.causes.pop(carrier, None)
                self._usual[carrier] = max(own.values())

    def _check_sellers(
        self, result: AuctionResult, priced: Collection[Carrier], coordinator: Coordinator
    ) -> None:
        """Raise the alarm if every ESP is absent, as such a market may never show a price."""
        rules, peers = coordinator.rules, coordinator.sessions.by_name.values()
        sellers = [peer.card.name for peer in peers if peer.card.role == "esp"]
        if not sellers or not set(sellers) <= set(result.absent):
            return
        for carrier in (market.carrier for market in result.markets):
            if not (_has_tariff(carrier, rules) or carrier in priced or carrier in self.causes):
                self.causes[carrier] = (
                    f"no {carrier} was traded in {span(result.first_period, result.period)}, and "
                    f"every seller was absent: {listing(sellers)}. {_remedy(carrier, rules)}"
                )
                logger.warning("%s", self.causes[carrier])

    def _cause(
        self, carrier: Carrier, prices: Mapping[int, float], absent: list[str], rules: Rules
    ) -> str | None:
        cap, highest = rules.price_cap, max(prices.values())
        has_jumped = highest >= JUMP * self._usual.get(carrier, 0.0)
        share = SUSPECT if absent and has_jumped and not _has_tariff(carrier, rules) else NEAR
        periods = [period for period, price in prices.items() if price >= share * cap]
        if not periods:
            return None
        level = "its cap of" if highest >= cap else f"{highest:.3g}, near its cap of"
        when = span(periods[0], periods[-1])
        # A blind market shows neither who sells, nor who sits a period out.
        cause = f"Absent: {listing(absent)}" if absent else _NOBODY_ABSENT
        return (
            f"the price of {carrier} reached {level} {cap:g} {rules.currency}/{rules.unit} in "
            f"{when}. {cause}. {_remedy(carrier, rules)}"
        )


def _has_tariff(carrier: Carrier, rules: Rules) -> bool:
    return rules.retailer is not None and carrier == "power"


def _highest(market: MarketResult, rules: Rules) -> float | None:
    """Return the highest price that anyone pays. Nobody pays that of a node within a zone."""
    nodes = (price for node, price in market.nodes.items() if node not in rules.zone_of)
    prices = market.price, *market.zones.values(), *nodes
    return max((price for price in prices if price is not None), default=None)


def _remedy(carrier: Carrier, rules: Rules) -> str:
    if carrier != "power":
        return f"Check that the sellers of {carrier} run, and can supply enough"
    if rules.retailer:
        return "Check the retailer's `price` and `import_limit`, and the limits of the grid"
    return "If the market rests on one seller, give its tariff to the ETC as the rule `retailer`"
