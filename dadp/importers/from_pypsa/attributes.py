"""Every input attribute of PyPSA's components: it is read, has no effect on dispatch, or is
refused. A test holds these lists complete against the installed PyPSA."""

import re

NEWEST = 1, 4
"""The last release of PyPSA whose attributes these are."""

KINDS = {
    "committable": "they run without start-ups, at any output from 0",
    "maintainable": "no maintenance is planned",
    "global-constraints": "they do not apply",
    "model-constraints": "they do not apply",
    "weightings": "every period lasts the mean of the weightings",
    "investment-periods": "all snapshots form one series, in which every component is active",
    "delay": "what is sent arrives at once",
    "piecewise": "the plain attribute applies",
    "phase-shift": "the shift is fixed at its mean setting",
    "storage": "that attribute has its default",
    "e-sum": "their total energy is free",
    "unknown": "it has no effect",
}
"""What can be ignored, and what then happens."""

_RAMPS = "p_init ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down"
_SWITCHING = (
    "committable up_time_before down_time_before start_up_cost shut_down_cost stand_by_cost"
)
_DISPATCHED = f"p_min_pu p_max_pu p_set marginal_cost marginal_cost_quadratic {_RAMPS} {_SWITCHING}"
_STORED = "bus p_set marginal_cost marginal_cost_storage standing_loss"
_PASSIVE = "bus0 bus1 type x r num_parallel s_max_pu v_ang_max"


def _sized(size: str) -> str:
    return f"active {size} {size}_extendable {size}_set"


_READ = {
    "Bus": "v_nom carrier",
    "Load": "active bus p_set sign",
    "Generator": f"{_sized('p_nom')} {_DISPATCHED} bus sign e_sum_min e_sum_max efficiency",
    "Carrier": "co2_emissions",
    "GlobalConstraint": "type investment_period carrier_attribute sense constant bus",
    "Link": f"{_sized('p_nom')} {_DISPATCHED} bus efficiency",
    "Process": f"{_sized('p_nom')} {_DISPATCHED} bus rate",
    "StorageUnit": f"{_sized('p_nom')} {_STORED} p_min_pu p_max_pu max_hours inflow spill_cost "
    "efficiency_store efficiency_dispatch state_of_charge_initial state_of_charge_set "
    "cyclic_state_of_charge",
    "Store": f"{_sized('e_nom')} {_STORED} e_min_pu e_max_pu e_initial e_set e_cyclic",
    "Line": f"{_sized('s_nom')} {_PASSIVE} length carrier",
    "Transformer": f"{_sized('s_nom')} {_PASSIVE} g b tap_ratio tap_position phase_shift "
    "phase_shift_min phase_shift_max",
    "LineType": "r_per_length x_per_length",
    "TransformerType": "s_nom vsc vscr pfe i0 phase_shift tap_neutral tap_step",
}
READ = {component: set(names.split()) for component, names in _READ.items()}

_NO_EFFECT = {
    "labels and maps": "name type carrier unit location x y color nice_name references mounting "
    "cross_section geometry component idx length terrain_factor weight",
    "investment, as capacities are fixed": "capital_cost overnight_cost discount_rate fom_cost "
    "p_nom_min p_nom_max p_nom_mod s_nom_min s_nom_max s_nom_mod e_nom_min e_nom_max e_nom_mod "
    "max_growth max_relative_growth",
    "PyPSA's power flow, and not its optimisation": "control q_set v_mag_pu_set v_mag_pu_min "
    "v_mag_pu_max v_ang_min g b f_nom c_per_length i_nom v_nom_0 v_nom_1 tap_side tap_min tap_max",
    "deciding a commitment, which is fixed": "min_up_time min_down_time",
    "only with `maintainable`": "maintenance_duration maintenance_pu maintenance_events",
    "only with `delay`": "cyclic_delay",
    "only with investment periods": "build_year lifetime state_of_charge_initial_per_period "
    "cyclic_state_of_charge_per_period e_initial_per_period e_cyclic_per_period",
}
NO_EFFECT = {name for names in _NO_EFFECT.values() for name in names.split()}
"""Of every component that neither reads nor refuses them."""

_Refused = dict[str, tuple[str, float | None]]
_SWITCHED: _Refused = {"maintainable": ("maintainable", 0.0)}
_STORAGE: _Refused = {"sign": ("storage", 1.0), "marginal_cost_quadratic": ("storage", 0.0)}
REFUSED: dict[str, _Refused] = {
    "Generator": _SWITCHED,
    "Link": _SWITCHED | {"delay": ("delay", 0.0)},
    "Process": _SWITCHED | {"delay": ("delay", 0.0)},
    "StorageUnit": _STORAGE | dict.fromkeys(("p_dispatch_set", "p_store_set"), ("storage", None)),
    "Store": _STORAGE,
}
"""The kind under which each is refused, and the value at which it does nothing."""

WITHOUT_EFFECT = "ShuntImpedance", "Shape", "SubNetwork"
"""Components that PyPSA's optimisation leaves out."""


def stem(component: str, attribute: str) -> str:
    """Return an attribute without its port's number, as in a link's `bus2` or `efficiency2`."""
    return re.sub(r"\d+$", "", attribute) if component in ("Link", "Process") else attribute


def is_listed(component: str, attribute: str) -> bool:
    """Say whether an attribute is known: read, refused, or without effect."""
    name = stem(component, attribute)
    return (
        component in WITHOUT_EFFECT
        or name in NO_EFFECT
        or name in READ.get(component, ())
        or name in REFUSED.get(component, ())
    )
