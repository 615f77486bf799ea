"""Other views of a run: the network's figures as rows, and the agents' own accounts."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from agents.account import STATE_FILE, UNAWARDED, AccountEntry, Row, read_state
from agents.devices.programme import Readings
from protocol.results import AuctionResult, LineResult, MarketResult, Trade
from protocol.terms import Role, Rules

PRICE_ROUNDING = 1e-7
"""Relative. Two prices of eight digits can differ by this much through rounding alone."""
Accounts = Mapping[str, Sequence[AccountEntry]]
"""Each agent's entries, as in `state.jsonl`."""


def read_account(folder: Path) -> list[AccountEntry]:
    """Return an agent's account without the signed awards, which are most of it."""
    return [entry | {"award": None} for entry, _ in read_state(folder / STATE_FILE)]


def rows_of(account: Iterable[AccountEntry]) -> list[Row]:
    """Return the statement's rows of all entries of an account."""
    return [row for entry in account for row in entry["rows"]]


def readings_of(account: Iterable[AccountEntry]) -> dict[int, Readings]:
    """Return what an agent's devices did, by period. Only a blind market's entries say that."""
    return {int(p): each for entry in account for p, each in entry.get("readings", {}).items()}


def spans(auctions: Iterable[AuctionResult]) -> list[range]:
    """Return the periods of each auction, which were cleared together."""
    lasts = {auction.first_period: auction.period for auction in auctions}
    return [range(first, last + 1) for first, last in lasts.items()]


def stated_trade(name: str, role: Role, row: Row, node: str | None) -> Trade:
    """Return the trade that a row of an agent's statement stands for."""
    price, payment = row["price"] or 0.0, float(row["payment"])
    return Trade(name, role, row["quantity"], None, None, price, 0.0, payment, node)


def unsealed(
    auctions: Iterable[AuctionResult],
    accounts: Accounts,
    roles: Mapping[str, Role],
    nodes: Mapping[str, str],
) -> list[AuctionResult]:
    """Return the auctions with the agents' statements in place of trades the ETC never saw."""
    stated = defaultdict(list)
    for name, account in accounts.items():
        for row in rows_of(account):
            if row["status"] not in UNAWARDED:
                trade = stated_trade(name, roles[name], row, nodes.get(name))
                stated[row["period"], row["carrier"]].append(trade)
    return [
        replace(
            a,
            markets=[replace(m, trades=m.trades or stated[a.period, m.carrier]) for m in a.markets],
        )
        for a in auctions
    ]


def line_rent(market: MarketResult, line: LineResult) -> float:
    """Return a line's congestion rent: the worth of what arrives, less what is sent and its cost.

    All lines' rents and costs add up to the budget, but for the rent of a retailer's limit.
    """
    start, end = market.nodes[line.start], market.nodes[line.end]
    if start is None or end is None:
        return 0.0
    rent = line.flow * (end - start) - line.loss * end + line.outputs - line.cost
    if abs(rent) <= PRICE_ROUNDING * abs(line.flow) * max(abs(start), abs(end)):
        return 0.0
    return round(rent, 6) + 0.0


def _headed(auctions: Iterable[AuctionResult]) -> list[tuple[dict[str, Any], MarketResult]]:
    """Return each market with the first columns of its rows. Only pipes bring a `carrier`."""
    markets = [(auction.period, market) for auction in auctions for market in auction.markets]
    if any(market.carrier == "heat" and (market.nodes or market.zones) for _, market in markets):
        return [({"period": period, "carrier": m.carrier}, m) for period, m in markets]
    return [({"period": period}, market) for period, market in markets]


def node_rows(auctions: Iterable[AuctionResult]) -> Iterator[dict[str, Any]]:
    """Yield a row for each period and node, with its price and any voltage."""
    markets = _headed(auctions)
    has_voltages = any(market.voltages for _, market in markets)
    for head, market in markets:
        for node, price in market.nodes.items():
            voltage = {"voltage": market.voltages.get(node)} if has_voltages else {}
            yield {**head, "node": node, "price": price, **voltage}


def zone_rows(auctions: Iterable[AuctionResult]) -> Iterator[dict[str, Any]]:
    """Yield a row for each period and zone, with its price."""
    for head, market in _headed(auctions):
        for zone, price in market.zones.items():
            yield {**head, "zone": zone, "price": price}


def retailer_rows(auctions: Iterable[AuctionResult]) -> Iterator[dict[str, Any]]:
    """Yield a row for each period with a retailer's tariff."""
    return ({"period": a.period, **vars(a.retailer)} for a in auctions if a.retailer)


def line_rows(auctions: Sequence[AuctionResult]) -> Iterator[dict[str, Any]]:
    """Yield a row for each period and line, with its flow, limit, price and rent.

    A figure that only some lines have is 0 in the rows of the others.
    """
    lines = [(head, market, line) for head, market in _headed(auctions) for line in market.lines]
    rare = [k for k in ("loss", "cost", "outputs") if any(getattr(x, k) for *_, x in lines)]
    for head, market, line in lines:
        own = line.to_json() | {key: getattr(line, key) for key in rare}
        yield {**head, **own, "rent": line_rent(market, line)}


def true_state(rules: Rules, auctions: Iterable[AuctionResult]) -> dict[int, MarketResult]:
    """Return each period's power market with the flows and voltages of the trades' own nodes.

    The market itself spreads a zone's trades by weights. A sealed run must be `unsealed` first.
    """
    from etc_server.grid.power_flow import at_own_nodes

    markets = {a.period: m for a in auctions for m in a.markets if m.lines and m.carrier == "power"}
    return at_own_nodes(rules, markets) if rules.zones and markets else markets
