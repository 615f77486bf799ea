"""What a local market is worth to its members: each one's cost in it, and alone with the retailer.

Alone, a participant plans the same devices over the same auctions, but may trade power only with
the retailer, and minds no limit of the network or of a tariff. If the retailer is an agent,
everyone's purchases add up on its one curve, as they do in the market, so that a price that rises
with the volume favours neither case.

Under a flat tariff many schedules cost the same. The peak and the voltages alone are then those of
a schedule that spreads its load.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypedDict

from agents.devices.programme import Readings, net
from agents.participant import Participant
from dadp.outcomes import spans
from dadp.study.planner import Planner
from deploy.scenario import Scenario
from protocol.grid import PowerLine, Zone, nodes_of
from protocol.results import AuctionResult, LineResult, MarketResult, Trade
from protocol.terms import CARRIERS

_SELLS, _BUYS = "retail", "feed-in"
ROUNDING = 1e-7
"""Of the largest cost or value. A smaller difference is the two solvers'."""

Everyone = Mapping[str, Mapping[int, Readings]]
"""Readings by participant and period."""


class Member(TypedDict):
    """One participant's costs in the market and alone."""

    name: str
    cost: float
    """What it pays less what it gets, with its fees, fuel and wear."""
    cost_alone: float
    saving: float
    gain: float
    """The saving, and the value of what it uses more."""


class Totals(TypedDict):
    """Of all members together."""

    cost: float
    used: float
    """Power that their devices take and do not give back."""
    bought: float
    """From the retailer."""
    sold: float
    self_sufficiency: float | None
    """The share of `used` that is not `bought`."""
    peak_import: float
    """The most power that they take together, net of what they feed in. In MW."""
    peak_export: float
    unmet: float
    highest_voltage: float | None
    lowest_voltage: float | None


class Community(TypedDict):
    """The local market beside each member alone, by member and in total."""

    retailers: list[str]
    """The agents that stand for it. Empty for the market's tariff."""
    participants: list[Member]
    market: Totals
    alone: Totals
    rent: float
    """What the market collects beyond the lines' costs. No member's figure has a share of it."""


def community(
    scenario: Scenario,
    retailers: Sequence[Participant],
    auctions: Sequence[AuctionResult],
    readings: Everyone,
) -> Community:
    """Compare a run with each member alone. `auctions` have everyone's trades, and `readings` are
    of the same run. Without `retailers`, the market's tariff is the retailer."""
    outside = [retailer.name for retailer in retailers]
    members = [p for p in scenario.participants if p.name not in outside]
    separate, nodes = _apart(scenario, members, retailers)
    planner = Planner(apart=nodes).solve(separate, spans(auctions))
    paid: defaultdict[str, float] = defaultdict(float)
    markets = [market for auction in auctions for market in auction.markets]
    for trade in (trade for market in markets for trade in market.trades):
        paid[trade.name] += trade.payment if trade.role == "la" else -trade.payment
    within, alone = (
        {p.name: each.get(p.name, {}) for p in members} for each in (readings, planner.readings)
    )
    figures = {
        name: (
            paid[name] + _sum(within[name], "cost"),
            planner.paid[name] + _sum(alone[name], "cost"),
            _sum(within[name], "value") - _sum(alone[name], "value"),
        )
        for name in within
    }
    sizes = (max(*map(abs, own), _sum(within[name], "value")) for name, own in figures.items())
    rounding = ROUNDING * max(sizes)
    rows = [
        Member(
            name=name,
            cost=cost,
            cost_alone=other,
            saving=_unless_rounding(other - cost, rounding),
            gain=_unless_rounding(other - cost + value, rounding),
        )
        for name, (cost, other, value) in figures.items()
    ]
    return Community(
        retailers=outside,
        participants=rows,
        market=_totals(scenario, within, sum(row["cost"] for row in rows), shared=True),
        alone=_totals(scenario, alone, sum(row["cost_alone"] for row in rows), shared=False),
        rent=_unless_rounding(
            sum(m.budget - sum(x.cost for x in m.lines) for m in markets), rounding
        ),
    )


def _unless_rounding(amount: float, rounding: float) -> float:
    return amount if abs(amount) > rounding else 0.0


def _sum(own: Mapping[int, Readings], key: str) -> float:
    return math.fsum(each.get(f"{c}_{key}", 0.0) for each in own.values() for c in CARRIERS)


def _apart(
    scenario: Scenario, members: Sequence[Participant], retailers: Sequence[Participant]
) -> tuple[Scenario, dict[str, str]]:
    """Each member has a node of its own for power. A tariff holds there, or else one-way lines lead
    from and to the retailer's sides. Heat is traded as before."""
    nodes = {p.name: f"\t{number}" for number, p in enumerate(members)}  # like no true node's name
    rules = replace(scenario.rules, lines=(), voltage=None)
    if rules.retailer and not retailers:
        tariff = replace(rules.retailer, import_limit=math.inf, export_limit=math.inf, node=None)
        return replace(scenario, rules=replace(rules, retailer=tariff)), nodes
    sides = []
    for p in retailers:
        for key, (role, spec) in p.all_curves.items():
            name = f"{p.name}\n{key}"
            sides.append(replace(p, name=name, role=role, curves={"power": spec}, generation=None))
            nodes[name] = _SELLS if role == "esp" else _BUYS
    ways = [(_SELLS, nodes[p.name]) for p in members]
    ways += [(nodes[p.name], _BUYS) for p in members if _BUYS in nodes.values()]
    lines = tuple(PowerLine(f"{start} {end}", start, end, min_flow=0.0) for start, end in ways)
    rules = replace(rules, lines=lines, retailer=None)
    return replace(scenario, rules=rules, participants=(*members, *sides)), nodes


def consumption(readings: Iterable[Readings]) -> float:
    """Return the power that one participant uses, with a store's losses and a car's charging."""
    devices: defaultdict[str, float] = defaultdict(float)
    for each in readings:
        for device, supply in net(each, "power").items():
            devices[device] -= supply
    return math.fsum(max(taken, 0.0) for taken in devices.values())


def _totals(scenario: Scenario, members: Everyone, cost: float, shared: bool) -> Totals:
    """Where power is `shared`, only the members' net is traded with the retailer."""
    draws: dict[int, dict[str, float]] = defaultdict(dict)
    for name, own in members.items():
        for period, each in own.items():
            draws[period][name] = -math.fsum(net(each, "power").values())
    nets = [math.fsum(each.values()) for each in draws.values()]
    traded = nets if shared else [draw for each in draws.values() for draw in each.values()]
    used = math.fsum(consumption(own.values()) for own in members.values())
    rounding, hours = ROUNDING * used, scenario.rules.period_hours
    bought, sold = (
        _unless_rounding(sum(max(way * x, 0.0) for x in traded), rounding) for way in (1, -1)
    )
    unmet = sum(_sum(own, key) for own in members.values() for key in ("unmet", "spilt"))
    voltages = _voltages(scenario, draws)
    return Totals(
        cost=cost,
        used=used,
        bought=bought,
        sold=sold,
        self_sufficiency=max(1 - bought / used, 0.0) if used else None,
        peak_import=_unless_rounding(max([0.0, *nets]), rounding) / hours,
        peak_export=_unless_rounding(-min([0.0, *nets]), rounding) / hours,
        unmet=_unless_rounding(unmet, rounding),
        highest_voltage=max(voltages, default=None),
        lowest_voltage=min(voltages, default=None),
    )


def _voltages(scenario: Scenario, draws: Mapping[int, Mapping[str, float]]) -> list[float]:
    """Return the voltages of all nodes but the roots, in all periods.

    They are the true ones of a network that is one zone with all its weight at the root, and so has
    no flow in the model.
    """
    from etc_server.grid.power_flow import at_own_nodes

    if not ((band := scenario.rules.voltage) and draws):
        return []
    lines = scenario.rules.lines
    whole = Zone("all", tuple((node, float(node == band.root)) for node in nodes_of(lines)))
    idle = [LineResult(line.name, line.start, line.end, 0.0, None, 0.0) for line in lines]
    markets = {
        period: MarketResult(
            "power",
            "cleared",
            volume=sum(map(abs, own.values())),
            trades=[
                Trade(name, "la", draw, None, None, 0.0, 0.0, 0.0, scenario.nodes.get(name))
                for name, draw in own.items()
            ],
            lines=idle,
        )
        for period, own in draws.items()
    }
    found = at_own_nodes(replace(scenario.rules, zones=(whole,)), markets).values()
    return [v for market in found for node, v in market.voltages.items() if node not in band.roots]
