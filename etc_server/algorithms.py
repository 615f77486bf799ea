"""Which kind of auction each algorithm needs. The coordinator asks here, and knows neither."""

from etc_server.auction import Auction, Occasion
from etc_server.paper.auction import BidAuction
from protocol.codec import MAX_FROM_AGENT, blind_limit
from protocol.terms import Carrier, Rules


def open_auction(occasion: Occasion, rules: Rules, last_prices: dict[Carrier, float]) -> Auction:
    """Return a new auction of the kind that the rules' algorithm needs."""
    if rules.algorithm == "blind":
        from etc_server.blind.auction import BlindAuction  # it loads SciPy

        return BlindAuction(occasion, rules)
    return BidAuction(occasion, rules, last_prices)


def frame_limit(rules: Rules) -> int:
    """Return how many bytes a message from an agent may have."""
    return blind_limit(rules.longest_auction) if rules.algorithm == "blind" else MAX_FROM_AGENT
