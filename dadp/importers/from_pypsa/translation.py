"""A whole network: its periods, its price bounds, and each of its components."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from dadp.importers.from_pypsa.attributes import KINDS
from dadp.importers.from_pypsa.branches import add_link, add_passive_branches
from dadp.importers.from_pypsa.components import Components
from dadp.importers.from_pypsa.constraints import add_emission_limit
from dadp.importers.from_pypsa.draft import Draft
from dadp.importers.from_pypsa.one_ports import add_generator, add_load
from dadp.importers.from_pypsa.ownership import columns_of, hand_over, owners_by
from dadp.importers.from_pypsa.reading import Opened, open_network
from dadp.importers.from_pypsa.screening import screen
from dadp.importers.from_pypsa.storage import add_storage_unit, add_store
from dadp.importers.imported import Imported, Refusals, Table
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.fields import Fields, suggest
from dadp_io.notes import Note, listing, warning
from dadp_io.tables.sheets import Dialect
from deploy.scenario.placing import NO_CONNECTION
from protocol.terms import MAX_HORIZON, MAX_PRICE, MAX_QUANTITY, ROLES, Rules

HEADROOM = 100
"""PyPSA's prices have no bounds. Losses, ramps and loops can lift them above every cost, so the
bounds are at least this many times the dearest."""
AMPLE = 100
"""A power without a limit gets this many times that of all loads and generators. A much wider
range would cost the method its digits."""
_ADDERS = {
    "Load": add_load,
    "StorageUnit": add_storage_unit,
    "Store": add_store,
    "Link": add_link,
    "Process": add_link,
}


def import_network(model: Any, settings: Table, dialect: Dialect | None = None) -> Imported:
    """Translate a network, or the file of one, into a scenario's tables and notes.

    `settings` are `ignore`, and keys of the rules.
    """
    opened = open_network(model, dialect)
    notes: list[str] = list(opened.notes)
    fields = Fields(settings, opened.source)
    refusals = Refusals(fields, KINDS)
    for key in settings.keys() & {"periods", "period_hours", "line", "nodes", *ROLES}:
        fields.fault(key, "comes from the network. Change that, or edit what `dadp import` writes.")
    draft = translate(opened, refusals, settings.get("horizon"), notes)
    column = dialect.owners if dialect else None
    screen(opened, refusals, notes, column)
    if column is not None:
        if column not in (columns := columns_of(opened.network)):
            advice = suggest(str(column), columns, "The columns are")
            fields.fault("owners", f"is {column!r:.60}, which no plant or store has. {advice}")
        hand_over(draft, owners_by(draft, column, notes))
    refusals.report(notes)
    for remark, labels in draft.remarks.items():
        named = listing(list(dict.fromkeys(labels)))
        notes.append(Note(remark.code, f"{remark.text}: {named}", remark.is_warning))
    bound = min(10.0 ** math.ceil(math.log10(HEADROOM * draft.dearest or 1.0)), MAX_PRICE)
    bound = max(bound, Rules.price_cap)
    rules = {
        "name": _name(opened.network, model),
        "algorithm": "blind",
        "periods": draft.periods,
        "period_hours": draft.hours,
        "horizon": _horizon(draft.periods, draft.hours),
        "price_cap": bound,
        "price_floor": -bound,
    }
    if draft.emission_limit:
        rules["emission_cap"] = draft.emission_limit.most
    if not draft.whole and "horizon" not in settings:
        text = (
            f"its {draft.periods:,} snapshots are cleared {rules['horizon']} at a time, so no "
            "store or ramp sees further. `horizon` and `lookahead` change that"
        )
        notes.append(warning("short-horizon", text))
    own = {key: value for key, value in settings.items() if key != "ignore"}
    return Imported(rules | own | _placed(draft), notes, opened.source)


def translate(opened: Opened, refusals: Refusals, horizon: object, notes: list[str]) -> Draft:
    """Return the draft with each of the network's components as agents and lines."""
    network = opened.network
    if network.has_scenarios:
        raise InputError(
            f"{opened.source}: dadp cannot express scenarios ({listing(list(network.scenarios))})."
            " Choose one with the network's `get_scenario`."
        )
    if not len(network.c.buses.static):
        raise InputError(f"{opened.source}: it holds no PyPSA buses. Name a network that has some.")
    if network.has_periods:
        refusals.add("investment-periods", "investment periods", map(str, network.periods))
    kinds = {k: Components(network, k, opened.source) for k in ("Generator", *_ADDERS)}
    has_storage = any(True for kind in ("StorageUnit", "Store") for _ in kinds[kind])
    hours, periods = _hours(opened, has_storage, refusals, notes), len(network.snapshots)
    horizon = _horizon(periods, hours) if horizon is None else horizon
    whole = isinstance(horizon, int) and horizon >= periods
    draft = Draft(opened, hours, periods, whole, refusals)
    draft.ample = min(AMPLE * _peak(kinds) * hours, MAX_QUANTITY / AMPLE / periods)
    add_passive_branches(draft, opened)
    has_plants = len(kinds["Generator"].static) > 0
    counted = _weightings(opened, ["generators"])[:, 0] if has_plants else draft.each(hours)
    for own in kinds["Generator"]:
        add_generator(draft, own, counted)
    for kind, add in _ADDERS.items():
        for own in kinds[kind]:
            add(draft, own)
    add_emission_limit(draft, opened, counted)
    _remark_on_capacities(draft)
    return draft


def _weightings(opened: Opened, names: list[str]) -> Array:
    """Return these columns of the snapshots' weightings."""
    stated = opened.network.snapshot_weightings
    for name in names:
        if name not in stated:
            raise InputError(
                f"{opened.source}: its `snapshot_weightings` have no `{name}`. Add that column, "
                "with the hours of each snapshot."
            )
    weightings: Array = stated[names].to_numpy(float)
    if not np.isfinite(weightings).all():
        raise InputError(f"{opened.source}: its `snapshot_weightings` are not all numbers above 0.")
    return weightings


def _hours(opened: Opened, has_storage: bool, refusals: Refusals, notes: list[str]) -> float:
    """A period lasts its weighting, whatever the snapshots' times are."""
    used = ["objective", "stores"] if has_storage else ["objective"]
    weightings = _weightings(opened, used)
    if not (weightings.size and weightings[:, -1].mean() > 0):
        raise InputError(f"{opened.source}: its `snapshot_weightings` are not all numbers above 0.")
    costs, hours = float(weightings[0, 0]), float(weightings[0, -1])
    if not np.allclose(weightings, weightings[0], rtol=1e-9, atol=0):
        span = f"from {weightings.min():g} to {weightings.max():g}"
        refusals.add("weightings", f"unequal snapshot weightings, {span}")
        return float(weightings[:, -1].mean())
    if not math.isclose(costs, hours):
        text = (
            f"a period lasts {hours:g} h, as the stores' weighting says. Prices are PyPSA's, but "
            f"its objective is {costs / hours:g} times the cost of these periods"
        )
        notes.append(warning("weightings-differ", text))
    return hours


def _peak(kinds: dict[str, Components]) -> float:
    """Return the MW of all loads and generators. One that dwarfs the loads stands for no limit."""
    drawn = sum(float(abs(own["p_set"]).max()) for own in kinds["Load"])
    sizes = (own.size * abs(own.number("sign")) for own in kinds["Generator"])
    return drawn + sum(size for size in sizes if size < (AMPLE * drawn or math.inf)) or math.inf


def _horizon(periods: int, hours: float) -> int:
    return periods if periods <= MAX_HORIZON else min(max(round(24 / hours), 1), MAX_HORIZON)


def _remark_on_capacities(draft: Draft) -> None:
    for own in (trace.component for trace in draft.traces.values()):
        if own.kind != "Load" and own.extendable:
            which = "optimised ones" if own.of.optimised else "given ones, as it is not solved"
            text = f"the network's extendable capacities are fixed at the {which}"
            draft.remarks[warning("capacity-fixed", text)].append(own.label)


def _name(network: Any, model: Any) -> str:
    name = " ".join(str(network.name or "").split())
    if name and name != "Unnamed Network":
        return name
    return model.resolve().stem if isinstance(model, Path) else "PyPSA network"


def _placed(draft: Draft) -> Table:
    """Without any line, a market has one price. So a closed line keeps separate buses apart."""
    tables = {key: listed for key, listed in draft.tables.items() if listed}
    if len(draft.nodes) == 1:
        return {
            role: [{key: value for key, value in agent.items() if key != "node"} for agent in own]
            for role, own in tables.items()
        }
    closed = {"name": NO_CONNECTION, "from": draft.nodes[0], "to": draft.nodes[1], "limit": 0.0}
    return {"nodes": draft.nodes, "line": [closed]} | tables
