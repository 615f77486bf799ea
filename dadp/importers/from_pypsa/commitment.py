"""Unit commitment, which dadp does not decide. It takes that of a solved network as fixed."""

import numpy as np

from dadp.importers.from_pypsa.components import SOLVER_SLACK, Component
from dadp.importers.from_pypsa.draft import Draft
from dadp_io.arrays import Array
from dadp_io.notes import Note

UP_TIME_UNTIL = 1, 4
"""Before this release, PyPSA reads `up_time_before` of a plant that is not committable too."""


def fixed_status(draft: Draft, own: Component) -> Array | None:
    """Return when a committable unit is on, if that is to be taken as fixed."""
    if not own.number("committable"):
        _remark_on_up_time(draft, own)
        return None
    status = None if "committable" in draft.refusals.ignored else _solved_status(own)
    if status is None:
        what = "`committable`, unless a solved network says when each unit is on"
        draft.refusals.add("committable", what, [own.label])
    else:
        text = "these units are on and off as in the solved network, and no price covers a start-up"
        draft.remarks[Note("commitment-fixed", text)].append(own.label)
    draft.trace(own).status = status
    return status


def _solved_status(own: Component) -> Array | None:
    """Return when it is on, or None if that is unknown, counts modules, or is a share."""
    status = own.optional("status")
    if own.number("p_nom_mod"):
        return None
    if np.isnan(status).all():
        # PyPSA's files leave out the status of a unit that is always on.
        made = np.nan_to_num(own.optional("p0" if own.kind == "Link" else "p"))
        least = own.scaled(own["p_min_pu"])
        is_on = (made >= least - SOLVER_SLACK * (1 + abs(least))).all()
        return np.ones_like(status) if own.of.solved and is_on else None
    is_whole = np.isin(status.round(), (0, 1)) & (abs(status - status.round()) <= SOLVER_SLACK)
    return status.round() + 0.0 if is_whole.all() else None


def status_before(draft: Draft, own: Component, status: Array) -> Array:
    """Return the status in the snapshot before each."""
    was_on = own.number("up_time_before") > 0
    if draft.release >= UP_TIME_UNTIL and own.number("down_time_before") > 0:
        was_on = False
    return np.concatenate([[float(was_on)], status[:-1]])


def switching_cost(draft: Draft, own: Component, p: Array, weightings: Array) -> float:
    """Return what PyPSA's objective counts for a fixed commitment, if `p` has kept to it."""
    status = draft.trace(own).status
    if status is None:
        return 0.0
    low, high = own.limits("p", status)
    slack = SOLVER_SLACK * (1 + own.size)
    if (p < low - slack).any() or (p > high + slack).any():  # the run has ignored it
        return 0.0
    change = status - status_before(draft, own, status)
    switched = own["start_up_cost"] @ (change > 0) + own["shut_down_cost"] @ (change < 0)
    return float(switched + (own["stand_by_cost"] * status) @ weightings)


def _remark_on_up_time(draft: Draft, own: Component) -> None:
    limits = (own.optional(f"ramp_limit_{way}") for way in ("up", "start_up"))
    if own.number("up_time_before") == 0 and not all(np.isnan(each[0]) for each in limits):
        text = (
            "PyPSA before 1.4 starts a ramped plant with `up_time_before` = 0 from standstill. "
            "dadp, like PyPSA 1.4, reads that only of committable ones, so set `p_init` for these"
        )
        draft.remarks[Note("not-modelled", text, draft.release < UP_TIME_UNTIL)].append(own.label)
