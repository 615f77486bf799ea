"""The part of a round's sums that a log keeps of every iteration, since an audit needs it."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from protocol.blind import sums

WHOLE = 2
"""Of the last so many iterations of a solve, a log keeps the whole response too."""
KEPT = {"respond": ("members", "supply", "response"), "predict": ("members", "centring")}
"""Of `response`, only the diagonal. The sums of other exchanges are kept whole."""


@cache
def places(exchange: str, products: int) -> NDArray[np.intp]:
    """Return where an excerpt's numbers stand in the whole sum."""
    every = np.arange(sums.length(exchange, products), dtype=np.intp)
    fields = {name: every[place] for name, place in sums.layout(exchange, products).items()}
    if "response" in fields:
        rows, columns = sums.triangle(products)
        fields["response"] = fields["response"][rows == columns]
    return np.concatenate([fields[name] for name in KEPT[exchange]])
