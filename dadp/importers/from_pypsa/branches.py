"""Lines and transformers, which follow Kirchhoff's laws, and links and processes, which do not."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dadp.importers.from_pypsa.components import Component, Components
from dadp.importers.from_pypsa.draft import Draft
from dadp.importers.from_pypsa.plants import add_plant, plant_of
from dadp.importers.from_pypsa.reading import Opened
from dadp.importers.imported import Table, by_period, cause, library, quiet, stated
from dadp.importers.supplies import Plant
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.notes import Note
from protocol.terms import MAX_QUANTITY

Ports = list[tuple[str, Array]]
"""Nodes, and what each gets for a unit of flow. What is drawn is negative."""

SHIFTS_SINCE, ANGLES_SINCE = (1, 3), (1, 4)
"""The releases from which PyPSA's optimisation heeds `phase_shift` and `v_ang_max`."""


def add_passive_branches(draft: Draft, opened: Opened) -> None:
    """Add each line and transformer, with its limits, reactance and phase shift."""
    kinds = [Components(opened.network, kind, opened.source) for kind in ("Line", "Transformer")]
    branches = [(own, draft.bus(own, "bus0"), draft.bus(own, "bus1")) for k in kinds for own in k]
    if not branches:
        return
    derived = _with_impedances(opened)
    carriers = _mesh_carriers(opened.network, [ends for _, *ends in branches])
    found = []
    for own, start, _ in branches:
        figures = derived[own.kind]
        impedance = "x_pu_eff" if carriers[start][1] == "AC" else "r_pu_eff"
        found.append(float(figures[impedance].iat[own.place]))
        if own.kind == "Transformer" and own.text("type") and not own.extendable:
            own.size = float(figures["s_nom"].iat[own.place])
    coupled = {carriers[start][0] for (_, start, _), x in zip(branches, found, strict=True) if x}
    for (own, start, end), reactance in zip(branches, found, strict=True):
        if not np.isfinite(reactance):
            raise own.fault("x", "gives no finite reactance with its `s_nom` or its bus's `v_nom`")
        figures, high = derived[own.kind].iloc[own.place], own.scaled(own["s_max_pu"])
        shift = _shift(draft, own, figures, opened.release)
        low, high = _within_angle(draft, own, figures, shift, high, opened.release)
        keys = _limits(low, high, -high)
        if carriers[start][0] in coupled:
            keys["reactance"] = reactance
            if shift and reactance:
                keys["phase_shift"] = -shift / reactance
        if start != end:
            name = draft.add_line(own.name, own.kind, start, end, keys)
            draft.trace(own).lines[name] = draft.each(1.0)


def _with_impedances(opened: Opened) -> dict[str, Any]:
    """Return the branches with per-unit values, which PyPSA works out in place on copies."""
    with quiet():
        scratch = library("pypsa", "pypsa", opened.source).Network()
        for kind in ("Bus", "LineType", "TransformerType", "Line", "Transformer"):
            scratch.c[kind].static = opened.network.c[kind].static.copy()
        try:
            scratch.calculate_dependent_values()
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"{opened.source}: {cause(error)}. Correct it.") from None
    return {kind: scratch.c[kind].static for kind in ("Line", "Transformer")}


def _mesh_carriers(network: Any, ends: list[list[str]]) -> dict[str, tuple[int, str]]:
    """Return each bus's sub-network, and the carrier of that one's first bus."""
    buses = network.c.buses.static
    places = buses.index.get_indexer(np.ravel(ends)).reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(places)), tuple(places.T)), (len(buses),) * 2)
    meshes = connected_components(graph, directed=False)[1]
    firsts = buses["carrier"].to_numpy()[np.unique(meshes, return_index=True)[1]]
    return {bus: (mesh, firsts[mesh]) for bus, mesh in zip(buses.index, meshes, strict=True)}


def _shift(draft: Draft, own: Component, figures: Any, release: tuple[int, ...]) -> float:
    """Return a transformer's phase shift in radians, or 0 where PyPSA leaves it out."""
    if own.kind != "Transformer":
        return 0.0
    degrees = draft.each(figures["phase_shift"]) if own.text("type") else own["phase_shift"]
    if release < SHIFTS_SINCE:
        if degrees.any():
            text = "PyPSA's optimisation leaves out phase shifts before 1.3, and so does dadp here"
            draft.remarks[Note("not-modelled", text)].append(own.label)
        return 0.0
    least, most = (np.nan_to_num(own.optional(f"phase_shift_{end}")[0]) for end in ("min", "max"))
    if least < most or np.ptp(degrees):
        draft.refusals.add("phase-shift", "a phase shift that varies", [own.label])
    return float(np.radians(degrees.mean()))


def _within_angle(
    draft: Draft, own: Component, figures: Any, shift: float, high: Array, release: tuple[int, ...]
) -> tuple[Array, Array]:
    angle, reactance = np.radians(own.number("v_ang_max")), figures["x_pu_eff"]
    if np.isinf(angle) or not reactance or (own.kind == "Line" and figures["carrier"] != "AC"):
        return -high, high
    if release < ANGLES_SINCE:
        text = "PyPSA's optimisation leaves out `v_ang_max` before 1.4, and so does dadp here"
        draft.remarks[Note("not-modelled", text)].append(own.label)
        return -high, high
    least, most = sorted(((-angle - shift) / reactance, (angle - shift) / reactance))
    return np.maximum(-high, least), np.minimum(high, most)


def _limits(low: Array, high: Array, usual_low: Array) -> Table:
    keys = {"limit": by_period(np.minimum(high, MAX_QUANTITY))} if np.isfinite(high).any() else {}
    if (low != usual_low).any():
        keys["min_flow"] = by_period(np.maximum(low, -MAX_QUANTITY))
    return keys


def ports_of(own: Component) -> dict[int, Array]:
    """Return what each connected port of a link or a process gets for a unit of its `p`."""
    ports = {}
    for match in filter(None, (re.fullmatch(r"bus(\d+)", c) for c in own.of.static.columns)):
        if (port := int(match[1])) > 1 and not own.text(match[0]):
            continue
        if own.kind == "Process":
            ports[port] = own[f"rate{port}"]
        elif port:
            ports[port] = own["efficiency" if port == 1 else f"efficiency{port}"]
        else:
            ports[port] = np.full(own.of.periods, -1.0)
    return dict(sorted(ports.items()))


def add_link(draft: Draft, own: Component) -> None:
    """Add a link or a process, as a conversion between its buses."""
    ports = [(draft.bus(own, f"bus{port}"), rate) for port, rate in ports_of(own).items()]
    draft.trace(own)
    add_conversion(draft, own, ports, plant_of(draft, own))


def add_conversion(draft: Draft, own: Component, ports: Ports, flow: Plant) -> None:
    """Add one line, or one for each direction where these differ in what they yield or cost."""
    if not (flow.low.any() or flow.high.any()):
        return
    rates: dict[str, Array] = {}
    for node, rate in ports:
        rates[node] = rates.get(node, 0.0) + rate
    rates = {node: rate for node, rate in rates.items() if rate.any()}
    draft.note_costs(flow.n)
    # What a line cannot have, such as a ramp, goes to a plant that must match its flow. That
    # plant also serves as the end of a line that only draws, or only yields.
    draws = any((rate < 0).all() for rate in rates.values())
    yields = any((rate > 0).all() for rate in rates.values())
    if not (draws or yields):
        raise own.fault("bus1", "and its other ports neither always draw nor always yield")
    if flow.ramps or flow.m.any() or not (draws and yields):
        node, sign = draft.inner_node(own, "drive"), 1.0 if yields else -1.0
        add_plant(draft, own, draft.agent_name(own, "drive"), node, flow.times(sign))
        rates[node] = draft.each(-sign)
        low, high = 2 * np.minimum(flow.low, 0), 2 * np.maximum(flow.high, 0)
        flow = replace(flow, low=low, high=high, n=draft.each(0.0))
    is_plain = len(rates) == 2 and not sum(rates.values(), draft.each(0.0)).any()
    if (is_plain and not flow.n.any()) or (flow.low >= 0).all():
        _add_way(draft, own, own.name, rates, flow, 1.0)
        return
    # Both lines may carry at once, to no effect, so each needs a limit.
    low, high = (draft.finite(own, limit, draft.ample) for limit in (flow.low, flow.high))
    for name, way, least, most in ((own.name, 1, low, high), (f"{own.name} back", -1, -high, -low)):
        if (most > 0).any():
            one_way = replace(flow, low=np.maximum(least, 0), high=np.maximum(most, 0))
            turned = {node: way * rate for node, rate in rates.items()}
            _add_way(draft, own, name, turned, replace(one_way, n=way * flow.n), way)


def _add_way(
    draft: Draft, own: Component, name: str, rates: dict[str, Array], flow: Plant, way: float
) -> None:
    start = next(node for node, rate in rates.items() if (rate < 0).all())
    end = next(node for node, rate in rates.items() if (rate > 0).all())
    sent = -rates[start]
    low, high = (limit * sent / draft.hours for limit in (flow.low, flow.high))
    keys = stated(cost=flow.n / sent)
    outputs = {node: rate / sent for node, rate in rates.items() if node != start}
    if (outputs[end] <= 1).all():  # a gain, such as a heat pump's, stands among the outputs
        efficiency = outputs.pop(end)
        if (efficiency < 1).any():
            keys["efficiency"] = by_period(efficiency)
    if outputs:
        keys["outputs"] = {node: by_period(share) for node, share in outputs.items()}
    one_way = keys.keys() & {"efficiency", "outputs"}
    keys = _limits(low, high, draft.each(0.0) if one_way else -high) | keys
    draft.trace(own).lines[draft.add_line(name, own.kind, start, end, keys)] = way / sent
