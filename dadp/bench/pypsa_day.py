"""The yardstick for a day: the same scenario as a PyPSA network, solved centrally by HiGHS.

This is the other direction than the importer's, for days with buildings and curves that no PyPSA
file holds. Every snapshot has the weight 1, so PyPSA's powers are MWh per period. Nominal sizes
are 1, so its limits per unit are the limits themselves.
"""

import math
import os
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import pandas
import pypsa

from agents.participant import (
    BuildingSpec,
    ChpSpec,
    CurveSpec,
    Participant,
    Series,
    StoreSpec,
    value_in,
)
from dadp.importers.imported import quiet
from deploy.scenario import Scenario
from protocol.settings.lines import nodes_of
from protocol.terms import MAX_QUANTITY, Carrier, PowerLine, Role

Place = tuple[Carrier, str]
"""A carrier and a node, which is empty where the carrier has one price."""

PATIENCE_SECONDS = 120.0
_STORE_KEYS = (
    *("capacity", "power", "charge_efficiency", "discharge_efficiency"),
    *("start", "end", "loss", "wear"),
)


class NoComparison(Exception):
    """The scenario has something that is not translated, or HiGHS did not solve it."""


def solve_day(scenario: Scenario) -> dict[Place, list[float]]:
    """Solve a scenario with PyPSA, and return each period's prices by carrier and node."""
    day = _Day(scenario)
    with _quiet():
        network = day.network()
    optimise(network)
    prices = network.buses_t.marginal_price
    return {place: prices[bus].tolist() for place, bus in day.markets.items()}


def optimise(network: Any) -> float:
    """Solve a PyPSA network with HiGHS, and return its cost."""
    with _quiet():
        _, condition = network.optimize(
            solver_name="highs",
            io_api="direct",
            solver_options={"output_flag": False, "time_limit": PATIENCE_SECONDS},
        )
    if condition != "optimal":
        raise NoComparison(f"HiGHS ended with the status {condition}")
    return float(network.objective)


@contextmanager
def _quiet() -> Iterator[None]:
    """HiGHS prints its banner before it is given any option, which would spoil `--json`."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere, quiet():
            os.dup2(nowhere.fileno(), 1)
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _limit(quantity: float) -> float:
    return math.inf if quantity >= MAX_QUANTITY / 2 else quantity


class _Day:
    def __init__(self, scenario: Scenario) -> None:
        self.rules = rules = scenario.rules
        self.periods, self.hours = range(1, rules.periods + 1), rules.period_hours
        if rules.auction_from(1) != self.periods:
            raise NoComparison("it has more than one auction")
        if rules.pipes or rules.emission_cap is not None:
            raise NoComparison("it has pipes or an emission cap")
        if rules.voltage or rules.zones or rules.zone_size:
            raise NoComparison("it has a voltage band or zones")
        self.batches: dict[tuple[Any, ...], dict[str, dict[str, Any]]] = defaultdict(dict)
        self.numbers = count()
        self.markets: dict[Place, str] = {}
        for node in nodes_of(rules.lines):
            self._market("power", node)
        for line in rules.lines:
            self._line(line)
        for participant in scenario.participants:
            self._participant(participant, scenario.nodes.get(participant.name, ""))

    def network(self) -> Any:
        """Like components are added in one call, which is PyPSA's quick way."""
        network = pypsa.Network()
        network.set_snapshots(self.periods)
        for (kind, *keys), batch in sorted(self.batches.items(), key=lambda b: b[0][0] != "Bus"):
            columns: dict[str, Any] = {}
            for key, varies in keys:
                column = {name: own[key] for name, own in batch.items()}
                frame = pandas.DataFrame(column, network.snapshots) if varies else None
                columns[key] = frame if varies else list(column.values())
            network.add(kind, list(batch), **columns)
        return network

    def _add(self, kind: str, **attributes: Any) -> str:
        """An attribute that is a list has a value for each period."""
        own = {
            key: value[0] if isinstance(value, list) and len(set(value)) == 1 else value
            for key, value in attributes.items()
        } | ({"p_nom": 1.0} if kind in ("Generator", "Link") else {})
        name = f"{kind} {next(self.numbers)}"
        keys = sorted((key, isinstance(value, list)) for key, value in own.items())
        self.batches[kind, *keys][name] = own
        return name

    def _each(self, series: Series, factor: float = 1.0) -> list[float]:
        return [factor * value_in(series, period) for period in self.periods]

    def _market(self, carrier: Carrier, node: str) -> str:
        """Return a market's bus, at which anything can be had at the cap and spilt at the floor."""
        place = carrier, node if carrier == "power" else ""
        if place not in self.markets:
            self.markets[place] = bus = self._add("Bus")
            for sign, price in ((1, self.rules.price_cap), (-1, -self.rules.price_floor)):
                self._add("Generator", bus=bus, sign=sign, p_max_pu=math.inf, marginal_cost=price)
        return self.markets[place]

    def _line(self, line: PowerLine) -> None:
        if not line.is_plain or line.lists:
            raise NoComparison(f"the line {line.name} has losses, a cost or limits that vary")
        ends = {"bus0": self._market("power", line.start), "bus1": self._market("power", line.end)}
        low, high = (flow * self.hours for flow in line.flow_limits())
        if line.reactance is None:
            self._add("Link", **ends, p_min_pu=low, p_max_pu=high)
        elif line.phase_shift or low != -high:
            raise NoComparison(f"the line {line.name} has a `phase_shift` or a `min_flow`")
        else:
            self._add("Line", **ends, x=line.reactance, s_nom=high)

    def _participant(self, own: Participant, node: str) -> None:
        if own.has_code or not all(map(own.carriers, self.periods)):
            raise NoComparison(f"{own.name} has a custom curve, or sits periods out")
        if own.car or own.connection or (own.heat_pump and (own.role == "esp" or own.heat_store)):
            raise NoComparison(f"{own.name} has a car, a connection, or a pump for more than use")
        buses = {carrier: self._market(carrier, node) for carrier in own.markets}
        curves = dict(own.curves)
        if own.heat_pump or own.building:
            use = self._add("Bus")
            self._add("Link", bus0=self._market("heat", node), bus1=use, p_max_pu=math.inf)
            if pump := own.heat_pump:
                size, cop = self._each(pump.max), self._each(pump.cop)
                self._add("Link", bus0=buses["power"], bus1=use, p_max_pu=size, efficiency=cop)
            heat = curves.pop("heat", CurveSpec())
            if own.building:
                self._building(own.building, heat, use)
            else:
                self._curve(heat, "la", use)
        for carrier, spec in curves.items():
            self._curve(spec, own.role, buses[carrier])
        for plant in own.owned("generation"):
            self._curve(plant, "esp", buses["power"])
        for battery in own.owned("battery"):
            self._store(battery, buses["power"])
        if own.heat_store:
            self._store(own.heat_store, buses["heat"])
        if own.chp:
            self._chp(own.chp, buses["power"], buses["heat"])

    def _blocks(self, spec: CurveSpec, role: Role, unlimited: bool = False) -> list[dict[str, Any]]:
        """Return the limits and costs of a curve's segments. The first includes the minimum."""
        offers = [spec.offer(role, period) for period in self.periods]
        rows = [o.curve.segments(o.low, MAX_QUANTITY if unlimited else o.high) for o in offers]
        columns = list(zip(*rows, strict=True))
        columns = [column for column in columns if any(s.size for s in column)] or columns[:1]
        sign, lows, blocks = 1 if role == "esp" else -1, [offer.low for offer in offers], []
        for column in columns:
            pairs = list(zip(column, lows, strict=True))
            blocks.append(
                {
                    "p_min_pu": lows,
                    "p_max_pu": [_limit(low + s.size) for s, low in pairs],
                    "marginal_cost": [sign * (s.marginal - s.slope * low) for s, low in pairs],
                    "marginal_cost_quadratic": [sign * s.slope / 2 for s in column],
                }
            )
            lows = [0.0] * len(lows)
        return blocks

    def _curve(self, spec: CurveSpec, role: Role, bus: str) -> None:
        if spec.ramp_down is not None:
            raise NoComparison("a plant has a `ramp_down`")
        blocks, ramps = self._blocks(spec, role), {}
        if spec.ramp is not None:
            step = self._each(spec.ramp, self.hours**2)
            if min(step) < sum(max(block["p_max_pu"]) for block in blocks):
                ramps = {"ramp_limit_up": step, "ramp_limit_down": step}
        if ramps and len(blocks) > 1:
            market, bus = bus, self._add("Bus")
            self._add("Link", bus0=bus, bus1=market, p_max_pu=math.inf, **ramps)
            ramps = {}
        for block in blocks:
            self._add("Generator", bus=bus, sign=1 if role == "esp" else -1, **block, **ramps)

    def _level(self, start: float, kept: list[float], inflow: list[float], **limits: Any) -> str:
        """Add a store and return its bus. Its start flows in, so the first loss applies to it."""
        bus = self._add("Bus")
        self._add("Store", bus=bus, e_nom=1.0, standing_loss=[1 - k for k in kept], **limits)
        inflow = [inflow[0] + start * kept[0], *inflow[1:]]
        self._add("Load", bus=bus, p_set=[-amount for amount in inflow])
        return bus

    def _store(self, spec: StoreSpec, market: str) -> None:
        shares = spec.loss, spec.charge_efficiency, spec.discharge_efficiency
        plain = StoreSpec(**{key: getattr(spec, key) for key in _STORE_KEYS})
        if spec != plain or any(isinstance(share, tuple) for share in shares):
            raise NoComparison("a store has more than a plain battery's keys")
        kept, none = self._each((1 - value_in(spec.loss, 1)) ** self.hours), self._each(0.0)
        least = [*none[1:], spec.end]
        bus = self._level(spec.start, kept, none, e_min_pu=least, e_max_pu=spec.capacity)
        into, out = value_in(spec.charge_efficiency, 1), value_in(spec.discharge_efficiency, 1)
        most = self._each(spec.power, self.hours)
        self._add("Link", bus0=market, bus1=bus, efficiency=into, p_max_pu=most)
        most, wear = self._each(spec.power, self.hours / out), self._each(spec.wear, out)
        self._add("Link", bus0=bus, bus1=market, efficiency=out, p_max_pu=most, marginal_cost=wear)

    def _building(self, spec: BuildingSpec, heat: CurveSpec, use: str) -> None:
        """Add a building as a store whose level is the indoor temperature."""
        states = [spec.during(period, self.hours, None) for period in self.periods]
        kept, inflow = [s.kept for s in states], [(1 - s.kept) * s.outdoor for s in states]
        band = {"e_min_pu": self._each(spec.t_min), "e_max_pu": self._each(spec.t_max)}
        bus = self._level(spec.t_start, kept, inflow, **band)
        for block in self._blocks(heat, "la", unlimited=heat.max is None):
            self._add("Link", bus0=use, bus1=bus, efficiency=[s.warming for s in states], **block)

    def _chp(self, spec: ChpSpec, power: str, heat: str) -> None:
        fuel = self._add("Bus")
        self._curve(CurveSpec(spec.n, spec.m, max=spec.max), "esp", fuel)
        burning = {"bus0": fuel, "bus1": power, "p_max_pu": math.inf}
        if spec.ratio is not None:
            made = [1 / ratio for ratio in self._each(spec.ratio)]
            self._add("Link", **burning, bus2=heat, efficiency2=made)
            return
        self._add("Link", **burning)
        # This link runs backwards, so that its flow is the heat, which may take no fuel at all.
        ratios, losses = self._each(spec.min_ratio), self._each(spec.power_loss)
        self._add(
            "Link",
            bus0=heat,
            bus1=power,
            bus2=fuel,
            efficiency=[-ratio for ratio in ratios],
            efficiency2=[ratio + loss for ratio, loss in zip(ratios, losses, strict=True)],
            p_min_pu=[-_limit(most) for most in self._each(spec.max_heat)],
            p_max_pu=0.0,
        )
