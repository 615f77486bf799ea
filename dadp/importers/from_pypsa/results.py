"""A run's prices, dispatch and levels, put where `Network.optimize` puts its own."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dadp.importers.from_pypsa.attributes import KINDS
from dadp.importers.from_pypsa.branches import ports_of
from dadp.importers.from_pypsa.components import SIZES, Component, Components
from dadp.importers.from_pypsa.draft import Draft
from dadp.importers.from_pypsa.reading import open_network
from dadp.importers.from_pypsa.translation import translate
from dadp.importers.imported import Refusals, library, quiet, tool_of
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.notes import listing
from protocol.results import AuctionResult

Rows = Iterable[Mapping[str, Any]]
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
    """The network is translated again, which says where each component's figures are."""
    if tool_of(network) != "pypsa":
        raise InputError(f"`network` is of type {type(network).__name__}. Give a PyPSA network.")
    opened = open_network(network)
    if len(auctions) != len(network.snapshots):
        raise InputError(
            f"The run has {len(auctions)} periods, and the network {len(network.snapshots)} "
            "snapshots. Give the network that was cleared."
        )
    for failed in (auction for auction in auctions if auction.absent or not auction.converged):
        why = f"went on without {listing(failed.absent)}" if failed.absent else "did not converge"
        raise InputError(f"Period {failed.period} {why}, so its results are not the network's.")
    horizon = sum(auction.first_period == 1 for auction in auctions)
    draft = translate(opened, Refusals(Fields({}, opened.source), KINDS), horizon, [])
    run = _Run(draft, auctions, statements, readings)
    kinds = {kind: Components(network, kind, opened.source) for kind in _OUTPUTS}
    results = {kind: [(own, run.outputs(own)) for own in kinds[kind]] for kind in kinds}
    weightings = network.snapshot_weightings["objective"].to_numpy(float)
    cost = sum(_cost(own, found) @ weightings for each in results.values() for own, found in each)

    injected: dict[str, Array] = {bus: draft.each(0.0) for bus in network.c.buses.static.index}
    for kind, each in results.items():
        for attribute in dict.fromkeys([*_OUTPUTS[kind], *(a for _, found in each for a in found)]):
            columns = {own.name: found[attribute] for own, found in each if attribute in found}
            _write(network, kind, attribute, columns)
        for own, found in each:
            if "bus" in own.of.static:
                injected[own.text("bus")] += own.number("sign") * found["p"]
            elif kind in ("Link", "Process"):
                for port in ports_of(own):
                    injected[own.text(f"bus{port}")] -= found[f"p{port}"]
        if kind != "Load":
            sizes = {own.name: draft.trace(own).component.size for own, _ in each}
            static = network.c[kind].static
            static[f"{SIZES.get(kind, 'p_nom')}_opt"] = [sizes.get(n, 0.0) for n in static.index]
    _write(network, "Bus", "p", injected)
    _write(network, "Bus", "marginal_price", {bus: run.prices[bus] for bus in injected})
    # PyPSA has no setter for these, and its statistics and plots ask whether they are there.
    network._objective, network._objective_constant = float(cost), 0.0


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
            for key in ("battery_level", "battery_cycled", "battery_spill"):
                self.readings[row["name"], key][row["period"] - 1] = row.get(key, 0.0)
        lines = {line["name"] for line in draft.tables["line"]}
        if odd := sorted((roles.keys() ^ self.supplies.keys()) | (lines - self.flows.keys())):
            raise InputError(
                f"Only one of the run and the network has {odd[0]:.60}. Give the network that was "
                "cleared, as it was then."
            )

    def outputs(self, own: Component) -> dict[str, Array]:
        """By PyPSA's names, in MW and MWh."""
        trace, hours = self.draft.trace(own), self.draft.hours
        agent = trace.agent or ""
        if own.kind in ("Line", "Transformer", "Link", "Process"):
            p = self.draft.each(0.0)
            for name, factor in trace.lines.items():
                p += self.flows[name] * factor / hours
            if own.kind in ("Line", "Transformer"):
                return {"p0": p, "p1": -p}
            return {"p": p} | {f"p{port}": -rate * p for port, rate in ports_of(own).items()}
        p = trace.factor * self.supplies[agent] / hours
        level = self.readings[agent, "battery_level"] - trace.level_offset
        if own.kind != "StorageUnit":
            return {"p": p} | ({"e": level} if own.kind == "Store" else {})
        cycled = self.readings[agent, "battery_cycled"] / hours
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
            "spill": self.readings[agent, "battery_spill"] / hours,
        }


def _cost(own: Component, found: dict[str, Array]) -> Array:
    """For an hour of each snapshot, as PyPSA's objective counts it."""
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
