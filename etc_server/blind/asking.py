"""How the method talks to the agents: its generators yield an `Ask`, and are sent back `Sums`."""

from typing import Any, NamedTuple

from dadp_io.arrays import Array

Sums = dict[str, Array]
"""The sums of the agents' answers by field, with one row for each group."""


class Ask(NamedTuple):
    """One request to all agents, before it is addressed to each."""

    request: type
    price_step: Array | None = None
    """For each balance row. A group is sent its own."""
    rest: tuple[Any, ...] = ()
    """The request's other fields."""
