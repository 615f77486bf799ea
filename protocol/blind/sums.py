"""What each agent adds to the masked sums of a blind auction, exchange by exchange.

Every figure is in units of the market's scale, and every vector of one exchange has the same
length, whatever the agent owns. A field of products lists power's periods and then heat's, for
the carriers that `Begin` names. If it names permits, they are one more product at the end.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dadp_io.arrays import Array
from dadp_io.units import PER_MWH, Unit

Extent = Literal["one", "products", "pairs", "rungs"]

FIELDS: dict[str, dict[str, Extent]] = {
    "survey": {
        "members": "one",  # each adds 1, so that noise shows
        "sized": "one",  # how many state a size
        "log_size": "one",
        "size": "one",  # in MWh
        "priced": "one",
        "log_price": "one",
        "buyers": "products",  # of both carriers, since nobody knows yet which are traded
        "sellers": "products",
    },
    "respond": {
        "members": "one",
        "bounds": "one",  # how many products s·z there are
        "gap": "one",  # s'z, in the signal's unit
        "infeasibility": "one",  # |A·x − b|
        "dual_residual": "one",  # its largest, relative
        "supply": "products",  # y
        "gross": "products",  # |y|
        "shift": "products",  # of y, in an affine step with Δλ = 0
        "response": "pairs",  # the upper triangle of ∂y/∂λ
    },
    "predict": {
        "members": "one",
        "votes": "rungs",
        "second_gap": "one",  # Δs'Δz, in the same unit. The term in α is −s'z
        "second": "products",  # y's shift for the second-order term
        "centring": "products",  # and for a centring target of one unit
    },
    "correct": {"members": "one", "votes": "rungs"},
    "close": {
        "members": "one",
        "clipped": "one",  # by how much the last step overshot limits
        "untied": "products",  # y's shift if the curvature for ties were dropped from here
        "bought": "products",
        "sold": "products",
        "unmet": "products",
        "spilt": "products",
    },
}

LADDER: Array = np.concatenate(
    [
        [0.0],
        np.geomspace(1e-6, 0.02, 8),
        1 / (1 + np.exp(-np.linspace(-3.3, 3.3, 23))),
        1 - np.geomspace(0.02, 1e-5, 7),
        [1.0, 1.02],
    ]
)
"""Step lengths. Masking supports only sums, so each agent votes for the longest that it allows."""


OVERFLOWED = 2.0**20
"""Where the operator is checked, an agent whose figures do not fit adds this to `members`, which is
more than any group has, and makes noise of the other fields. So the ETC learns only how many."""
REFERENCE_PRICE = 1000.0
"""Per MWh. See `reference_price`."""

QUANTA = 1e14
"""A product's volume is from 1 to 10 times this many of its quanta."""
DIGITS = 9
"""The significant digits to which a quantity is stated."""


def stated(quantity: float, beside: float) -> float:
    """Round a quantity to the digits that hold, if it comes from sums as large as `beside`."""
    if not (quantity and beside):
        return 0.0
    own, shared = (math.floor(math.log10(abs(each))) for each in (quantity, beside))
    return round(quantity, min(DIGITS - 1 - own, DIGITS + 1 - shared)) + 0.0


def reference_price(floor: float, cap: float, unit: Unit) -> float:
    """Return the price against which a checked ETC's rounding of smaller prices is measured."""
    return min(max(cap, -floor), REFERENCE_PRICE / PER_MWH[unit])


class Scale(NamedTuple):
    """The market's units: a typical agent's MWh, and a typical price."""

    size: float
    price: float
    extent: float
    """MWh. Variables start up to about so far from their lower bounds."""


def vote(longest: float) -> Array:
    """Return a vote for the highest rung of `LADDER` that is no longer than this step."""
    votes = np.zeros(len(LADDER))
    votes[LADDER.searchsorted(longest, "right") - 1] = 1.0
    return votes


@cache
def triangle(products: int) -> tuple[NDArray[np.intp], ...]:
    """Return the rows and the columns of a square matrix's upper triangle."""
    return np.triu_indices(products)


@cache
def flat_triangle(products: int) -> NDArray[np.intp]:
    """Return the upper triangle's places in a flattened matrix, which are quicker to index."""
    return np.asarray(np.ravel_multi_index(triangle(products), (products, products)))


def entries(extent: Extent, products: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Say for each entry of a field of products or pairs whether it is about these alone."""
    rows, columns = triangle(len(products))
    return products[rows] & products[columns] if extent == "pairs" else products


@cache
def layout(exchange: str, products: int) -> dict[str, slice]:
    """Return where each of an exchange's fields stands in its vector."""
    lengths = {"one": 1, "products": products, "rungs": len(LADDER)}
    lengths["pairs"] = products * (products + 1) // 2
    places, start = {}, 0
    for name, extent in FIELDS[exchange].items():
        places[name] = slice(start, start + lengths[extent])
        start += lengths[extent]
    return places


@cache
def length(exchange: str, products: int) -> int:
    """Return how many numbers an exchange's vector has."""
    return int(max(place.stop for place in layout(exchange, products).values()))


def pack(exchange: str, products: int, fields: Mapping[str, Any]) -> Array:
    """Return one agent's fields as an exchange's vector, with 1 for `members`."""
    vector = np.ones(length(exchange, products))
    for name, place in layout(exchange, products).items():
        if name != "members":
            vector[place] = fields[name]
    return vector


def unpack(exchange: str, products: int, vectors: Array) -> dict[str, Array]:
    """Return the fields of a vector, or of a stack of them with one row for each group."""
    return {name: vectors[..., place] for name, place in layout(exchange, products).items()}
