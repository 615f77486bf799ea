"""A run's prices, dispatch and levels, put where `Network.optimize` puts its own."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agents.devices.names import kind_by_place
from agents.devices.programme import net
from dadp.importers.from_pypsa.attributes import KINDS
from dadp.importers.from_pypsa.branches import ports_of
from dadp.importers.from_pypsa.commitment import switching_cost
from dadp.importers.from_pypsa.components import SIZES, Component, Components
from dadp.importers.from_pypsa.draft import Draft
from dadp.importers.from_pypsa.ownership import columns_of, hand_over, owners_by
from dadp.importers.from_pypsa.reading import open_network
from dadp.importers.from_pypsa.translation import translate
from dadp.importers.imported import Refusals, library, quiet, tool_of
from dadp.importers.owners import Owner
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.notes import listing
from protocol.results import AuctionResult
from protocol.terms import ROLES

Rows = Sequence[Mapping[str, Any]]
_Results = list[tuple[Component, dict[str, Array]]]
"""Components, each with its outputs by PyPSA's names."""
_OUTPUTS = {
    "Generator": ("p",),
    "Load": ("p",),
    "StorageUnit": ("p", "p_dispatch", "p_store", "state_of_charge", "spill"),
    "Store": ("p", "e"),
    **dict.fromkeys(("Line", "Transformer"), ("p0", "p1")),
    **dict.fromkeys(("Link", "Process"), ("p", "p0", "p1")),
}


def write_results(
    network: Any, auctions: Sequence[AuctionResult], statements: Rows, readings: Rows
) -> None:
    """Write a run's dispatch, levels, prices and objective into the network that it cleared.

    The network is translated again, which says where each component's figures are.
    """
    if tool_of(network) != "pypsa":
        raise InputError(f"`network` is of type {type(network).__name__}. Give a PyPSA network.")
    opened = open_network(network)
    _check_auctions(auctions, len(network.snapshots))
    horizon = sum(auction.first_period == 1 for auction in auctions)

    def matched(ignore: list[str]) -> _Run:
        refusals = Refusals(Fields({"ignore": ignore}, opened.source), KINDS)
        draft = translate(opened, refusals, horizon, [])
        hand_over(draft, _owners_in(draft, network, readings))
        return _Run(draft, auctions, statements, readings)

    try:
        run = matched([])
    except InputError:  # a run that ignored the commitment has the units that are always off too
        run = matched(["committable"])
    draft = run.draft
    results = {
        kind: [(own, run.outputs(own)) for own in Components(network, kind, opened.source)]
        for kind in _OUTPUTS
    }
    everything = [pair for each in results.values() for pair in each]
    weightings = network.snapshot_weightings["objective"].to_numpy(float)
    objective = _objective(draft, everything, weightings)
    for kind, each in results.items():
        _write_kind(network, draft, kind, each)
    injected = _injections(network, draft, everything)
    _write(network, "Bus", "p", injected)
    _write(network, "Bus", "marginal_price", {bus: run.prices[bus] for bus in injected})
    _write_permit_price(network, draft, auctions, weightings)
    # PyPSA has no setter for these, and its statistics and plots ask whether they are there.
    network._objective, network._objective_constant = objective, 0.0


def _check_auctions(auctions: Sequence[AuctionResult], snapshots: int) -> None:
    if len(auctions) != snapshots:
        raise InputError(
            f"The run has {len(auctions)} periods, and the network {snapshots} "
            "snapshots. Give the network that was cleared."
        )
    failed = next((each for each in auctions if each.absent or not each.converged), None)
    if failed is not None:
        why = f"went on without {listing(failed.absent)}" if failed.absent else "did not converge"
        raise InputError(f"Period {failed.period} {why}, so its results are not the network's.")


def _objective(draft: Draft, results: _Results, weightings: Array) -> float:
    """Return the cost of the dispatch and of any fixed commitment, as PyPSA counts it."""
    cost = float(sum(_cost(own, found) @ weightings for own, found in results))
    for own, found in results:
        if "p" in found:
            cost += switching_cost(draft, own, found["p"], weightings)
    return cost


def _write_kind(network: Any, draft: Draft, kind: str, results: _Results) -> None:
    """Write the series and the capacities of one kind of component."""
    attributes = [*_OUTPUTS[kind], *(attribute for _, found in results for attribute in found)]
    for attribute in dict.fromkeys(attributes):
        columns = {own.name: found[attribute] for own, found in results if attribute in found}
        _write(network, kind, attribute, columns)
    if kind != "Load":
        sizes = {own.name: draft.trace(own).component.size for own, _ in results}
        static = network.c[kind].static
        static[f"{SIZES.get(kind, 'p_nom')}_opt"] = [sizes.get(n, 0.0) for n in static.index]


def _injections(network: Any, draft: Draft, results: _Results) -> dict[str, Array]:
    """Return the MW that all but lines and transformers feed in at each bus."""
    injected = {bus: draft.each(0.0) for bus in network.c.buses.static.index}
    for own, found in results:
        if "bus" in own.of.static:
            injected[own.text("bus")] += own.number("sign") * found["p"]
        elif own.kind in ("Link", "Process"):
            for port in ports_of(own):
                injected[own.text(f"bus{port}")] -= found[f"p{port}"]
    return injected


def _write_permit_price(
    network: Any, draft: Draft, auctions: Sequence[AuctionResult], weightings: Array
) -> None:
    constraints = network.c.global_constraints.static
    constraints["mu"] = 0.0
    permits = next((auction.emissions for auction in auctions if auction.emissions), None)
    if draft.emission_limit and permits:
        # It is the change of the objective, which counts a period with another weight.
        mu = -permits.price * weightings.mean() / draft.hours
        constraints.loc[draft.emission_limit.name, "mu"] = mu + 0.0


def _owners_in(draft: Draft, network: Any, readings: Rows) -> list[Owner]:
    """Return the owners that the run was cleared with, told by their and their devices' names."""
    devices = {(row["name"], device) for row in readings for device in net(dict(row), "power")}
    agents = {entry["name"] for role in ROLES for entry in draft.tables[role]}
    cleared = {name for name, _ in devices}
    if cleared == agents and all(kind_by_place(device) for _, device in devices):
        return []
    for column in columns_of(network):
        owners = owners_by(draft, column, notes=[])
        merged = {member for owner in owners for member in owner.parts}
        owned = {(o.entry["name"], p.device) for o in owners for p in o.parts.values() if p.device}
        if owned <= devices and cleared == (agents - merged) | {o.entry["name"] for o in owners}:
            return owners
    return []


def _write(network: Any, kind: str, attribute: str, columns: dict[str, Array]) -> None:
    with quiet():
        frame = library("pandas", "pypsa", "to_pypsa").DataFrame(columns, network.snapshots)
        own = network.c[kind]
        own.dynamic[attribute] = frame.reindex(columns=own.static.index, fill_value=0.0)


class _Run:
    """The run's figures by name, each as an array over the periods."""

    def __init__(
        self, draft: Draft, auctions: Sequence[AuctionResult], statements: Rows, readings: Rows
    ) -> None:
        self.draft = draft
        self.prices: dict[str, Array] = defaultdict(lambda: draft.each(np.nan))
        self.flows: dict[str, Array] = defaultdict(lambda: draft.each(0.0))
        self.supplies: dict[str, Array] = defaultdict(lambda: draft.each(0.0))
        self.readings: dict[tuple[str, str], Array] = defaultdict(lambda: draft.each(0.0))
        for place, auction in enumerate(auctions):
            for market in (market for market in auction.markets if market.carrier == "power"):
                for node, price in (market.nodes or {draft.nodes[0]: market.price}).items():
                    self.prices[node][place] = np.nan if price is None else price
                for line in market.lines:
                    self.flows[line.name][place] = line.flow
        roles = {a["name"]: role for role in ("esp", "la") for a in draft.tables[role]}
        for row in (row for row in statements if row["carrier"] == "power"):
            sign = 1 if roles.get(row["name"]) == "esp" else -1
            self.supplies[row["name"]][row["period"] - 1] = sign * row["quantity"]
        for row in readings:
            for key in row.keys() - {"name", "period"}:
                self.readings[row["name"], key][row["period"] - 1] = row[key]
        lines = {line["name"] for line in draft.tables["line"]}
        if odd := sorted((roles.keys() ^ self.supplies.keys()) | (lines - self.flows.keys())):
            raise InputError(
                f"Only one of the run and the network has {odd[0]:.60}. Give the network that was "
                "cleared, as it was then."
            )

    def outputs(self, own: Component) -> dict[str, Array]:
        """Return a component's results by PyPSA's names, in MW and MWh."""
        trace, hours = self.draft.trace(own), self.draft.hours
        agent = trace.agent or ""
        if own.kind in ("Line", "Transformer", "Link", "Process"):
            p = self.draft.each(0.0)
            for name, factor in trace.lines.items():
                p += self.flows[name] * factor / hours
            if own.kind in ("Line", "Transformer"):
                return {"p0": p, "p1": -p}
            return {"p": p} | {f"p{port}": -rate * p for port, rate in ports_of(own).items()}
        supply, device = self.supplies[agent], "battery"
        if agent in self.draft.parts:
            agent, part = self.draft.parts[agent]
            supply = part.share * self.readings[agent, "demand_net_power"]
            if part.device:
                device = part.device
                supply += self.readings[agent, f"{device}_net_power"]
        p = trace.factor * supply / hours
        level = self.readings[agent, f"{device}_level"] - trace.level_offset
        if own.kind != "StorageUnit":
            return {"p": p} | ({"e": level} if own.kind == "Store" else {})
        cycled = self.readings[agent, f"{device}_cycled"] / hours
        # Without losses its readings do not show a cycle, which a negative cost pays for.
        lossless = own["efficiency_store"] * own["efficiency_dispatch"] == 1
        into, out = own.scaled(-own["p_min_pu"]), own.scaled(own["p_max_pu"])
        spare = np.minimum(into - np.maximum(-p, 0), out - np.maximum(p, 0))
        cycled = np.where(lossless & (own["marginal_cost"] < 0), spare, cycled)
        return {
            "p": p,
            "p_dispatch": np.maximum(p, 0) + cycled,
            "p_store": np.maximum(-p, 0) + cycled,
            "state_of_charge": level,
            "spill": self.readings[agent, f"{device}_spill"] / hours,
        }


def _cost(own: Component, found: dict[str, Array]) -> Array:
    """Return its cost for an hour of each snapshot, as PyPSA's objective counts it."""
    cost = np.zeros(own.of.periods)
    if own.kind in ("Load", "Line", "Transformer"):
        return cost
    p = found.get("p_dispatch", found["p"])
    curves = own.of.piecewise.get("marginal_cost") if own.kind == "Generator" else None
    if curves is not None and own.name in curves:
        points = curves[own.name].dropna()
        edges = points["p_pu"].to_numpy(float) * own.size
        totals = np.cumsum(np.diff(edges, prepend=0.0) * points["marginal_cost"].to_numpy(float))
        cost += np.interp(p, edges, totals)
    else:
        cost += own["marginal_cost"] * p
    cost += own["marginal_cost_quadratic"] * p**2
    if (level := found.get("e", found.get("state_of_charge"))) is not None:
        cost += own["marginal_cost_storage"] * level
    return cost + own["spill_cost"] * found["spill"] if "spill" in found else cost
