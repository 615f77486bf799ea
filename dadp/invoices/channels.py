"""A channel: what one meter measured of one carrier, in one direction, in one file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dadp.invoices.headings import Meaning, Meter
from dadp.invoices.meter_keys import Entry
from dadp.invoices.meter_times import Placed, by_number
from dadp_io.arrays import Array


class RowLabels(NamedTuple):
    """A column of words that change between a channel's rows, and that the tariff does not name."""

    heading: str
    rows: dict[str, NDArray[np.bool_]]
    """Those that have each label."""


class Channel(NamedTuple):
    """One column's readings for one meter and one set of labels."""

    meter: Meter
    said: Meaning
    """What its words say, or the tariff in their place."""
    path: Path
    name: str
    """Its heading and its labels."""
    column: tuple[int, int, str]
    """Its header's line, its place, and its table's number if like tables cover the same times."""
    selector: Entry
    """The keys by which an entry of the tariff names it."""
    told: Entry
    """The keys that the tariff gives for it."""
    title: Meaning
    states_unit: bool
    unclear_label: bool
    """Whether a label sets it apart from other rows, and does not say which way it goes."""
    is_vague: bool
    """Whether nothing in its heading says that it is energy."""
    placed: Placed = by_number([])
    values: Array = np.empty(0)
    """One for each of the placed rows; NaN where the file has none."""
    beside_others: bool = False
    """Whether it is vague, and stands beside a column that is not."""
    kind_is_guess: bool = False
    """Whether it is unsure that it is a register, or that it is none."""
    row_labels: tuple[RowLabels, ...] = ()
