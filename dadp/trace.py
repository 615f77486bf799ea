"""A run's rounds as flat rows, from what its ledger keeps of them."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from protocol.results import AuctionResult

_FIRST = "period", "attempt", "round", "carrier", "stage", "side", "atc", "weighting", "admm"


def trace_rows(
    rounds: Iterable[Mapping[str, Any]], auctions: Iterable[AuctionResult]
) -> Iterator[dict[str, Any]]:
    """Yield each round with its weights by name, and its price's distance from the final one."""
    final = {(a.period, market.carrier): market.price for a in auctions for market in a.markets}
    for stored in rounds:
        if "weights" not in stored:  # an iteration of a blind auction
            yield dict(stored)
            continue
        row = {key: stored[key] for key in _FIRST} | dict(stored)
        names, weights = json.loads(row.pop("names")), json.loads(row.pop("weights"))
        end, error = final.get((row["period"], row["carrier"])), None
        if end is not None and row["price"] is not None:
            error = abs(row["price"] - end) / (abs(end) or 1.0)
        yield row | {"price_error": error, "weights": dict(zip(names, weights, strict=True))}
