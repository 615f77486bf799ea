"""Warnings of the columns that pandapower's power flows heed, and the market's model does not."""

from collections.abc import Iterator
from typing import Any

from dadp.importers.from_pandapower.branches import in_service, number
from dadp_io.notes import Note, listing, warning

_VOLTAGE_DEPENDENT = [f"const_{kind}_{power}_percent" for kind in "zi" for power in "pq"]
_DIRECTED = ("rft_pu", "rtf_pu"), ("xft_pu", "xtf_pu"), ("bf_pu", "bt_pu")
_SOLVER_OPTIONS = {
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "tolerance_mva"),
    *("numba", "lightsim2grid", "recycle", "mode", "ac", "calculate_voltage_angles"),
}
"""Of `user_pf_options`, those that leave the grid's model as it is."""


def caveats(net: Any, has_band: bool, has_units: bool) -> Iterator[Note]:
    """Yield a warning for each kind of them that a grid has. `has_units` says whether its loads
    and plants are taken."""
    found = {
        "these controllers do not act, as in a plain power flow, so taps and set points stay as "
        "they are": [str(index) for index, _ in in_service(net, "controller")],
        "these `user_pf_options` do not apply": [
            str(key) for key in net.get("user_pf_options") or {} if key not in _SOLVER_OPTIONS
        ],
        "these are unbalanced, and count as the sum of their phases, so one phase may pass a limit "
        "unseen, and pandapower's OPF leaves them out altogether": [
            f"{table} {index}"
            for table in ("asymmetric_load", "asymmetric_sgen")
            for index, _ in in_service(net, table)
            if has_units
        ],
    }
    if has_band:
        found["these loads depend on the voltage, and count at their power at 1 pu"] = [
            f"load {index}"
            for index, row in in_service(net, "load")
            if has_units and any(number(row, column, 0.0) for column in _VOLTAGE_DEPENDENT)
        ]
        found["these differ by direction, and count as seen from their `from_bus`"] = [
            f"impedance {index}"
            for index, row in in_service(net, "impedance")
            if any(number(row, one, 0.0) != number(row, other, 0.0) for one, other in _DIRECTED)
        ]
    else:
        found[
            "these switches' `z_ohm` has an R/X of 2, as in pandapower's power flow, where its DC "
            "OPF takes 0.5"
        ] = [
            f"switch {index}"
            for index, row in in_service(net, "switch")
            if row["et"] == "b" and row["closed"] and number(row, "z_ohm", 0.0)
        ]
    for text, names in found.items():
        if names:
            yield warning("not-modelled", f"{text}: {listing(names)}")
