"""`network = "case.m"`: a MATPOWER case's branches and DC lines, as the tables of `[[line]]`.

As in MATPOWER, the susceptance is 1/(x·tap), phase shifts count, and a `rateA` of 0 is no limit.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.notes import Note
from etc_server.grid.case_file import Case, read_matrices
from protocol.terms import MAX_QUANTITY

# Columns, from 0, as MATPOWER's case format numbers them from 1.
BUS_ID, BUS_TYPE, ISOLATED = 0, 1, 4
FROM, TO = 0, 1
X, RATE_A, TAP, SHIFT, STATUS, ANGLE_MIN, ANGLE_MAX = 3, 5, 8, 9, 10, 11, 12
DC_STATUS, DC_MIN, DC_MAX, DC_LOSSES = 2, 9, 10, slice(15, 17)


def add_case_lines(fields: Fields, folder: Path, notes: list[str]) -> list[str]:
    """Put the lines of the case that `network` names before the table's own. Returns its buses."""
    if (name := fields.text("network", None)) is None:
        return []
    if name.lower().endswith(".json"):
        raise InputError(
            f"{fields.where}: `network` is a pandapower grid, which the ETC does not read. Name it "
            "in a scenario, from which `dadp init` writes its lines out."
        )
    path = folder / name.replace("\\", "/")
    case = read_matrices(path)
    if case.network_fault:
        raise InputError(case.network_fault)
    own = fields.table.get("line", [])
    lines = list(_lines(case, Fields({}, str(path), fields.faults), notes))
    if not lines and len(case.bus) > 1 and not fields.faults:
        fields.fault("network", f"is {path}, which has no line in service. Name another case.")
    fields.table = fields.table | {"line": lines + own if isinstance(own, list) else own}
    return [f"{bus[BUS_ID]:.0f}" for bus in case.bus]


def _lines(case: Case, fields: Fields, notes: list[str]) -> Iterator[dict[str, Any]]:
    kinds = {bus[BUS_ID]: bus[BUS_TYPE] for bus in case.bus}

    def in_service(
        matrix: str, status: int, width: int
    ) -> Iterator[tuple[Fields, list[float], dict[str, Any]]]:
        for number, row in enumerate(getattr(case, matrix), 1):
            own = Fields({}, f"{fields.where}, {matrix} row {number}", fields.faults)
            if len(row) <= width:
                own.fault(None, f"it needs {width + 1} or more numbers. Mend it.")
            elif unknown := [bus for bus in (row[FROM], row[TO]) if bus not in kinds]:
                own.fault(None, f"bus {unknown[0]:g} is not in `bus`. Correct it, or add that bus.")
            elif row[status] > 0 and ISOLATED not in (kinds[row[FROM]], kinds[row[TO]]):
                yield own, row, {"from": f"{row[FROM]:.0f}", "to": f"{row[TO]:.0f}"}

    angles = losses = False
    for own, row, line in in_service("branch", STATUS, STATUS):
        reactance = row[X] * (row[TAP] or 1.0)
        if row[SHIFT] and not reactance:
            own.fault(None, "it shifts the phase, but its reactance is 0. Give it a small one.")
            continue
        angles |= any(0 < abs(angle) < 360 for angle in row[ANGLE_MIN : ANGLE_MAX + 1])
        shift = -case.base_mva * math.radians(row[SHIFT]) / (reactance or 1.0)
        line |= {"reactance": reactance, "phase_shift": shift}
        if row[RATE_A]:  # 0 stands for no limit
            line["limit"] = row[RATE_A]
        yield line
    for _, row, line in in_service("dcline", DC_STATUS, DC_MAX):
        losses |= any(row[DC_LOSSES])
        yield line | {"limit": row[DC_MAX], "min_flow": max(row[DC_MIN], -MAX_QUANTITY)}
    if angles:
        notes.append(Note("not-modelled", "the lines' angle limits are ignored"))
    if losses:
        notes.append(Note("not-modelled", "the DC lines' losses are ignored"))
