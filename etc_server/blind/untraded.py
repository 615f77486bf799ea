"""Heat that nobody can sell stays out of the rounds, where it would make each response four times
as long. The ETC counts zeros for it, so results and awards still list it, without any trade."""

from collections.abc import Iterable, Sequence

import numpy as np

from etc_server.auction import Entrant
from etc_server.blind.asking import Sums
from protocol.blind.sums import FIELDS, triangle
from protocol.terms import CARRIERS, Carrier


def exchanged(
    carriers: Sequence[Carrier], survey: Sums, entrants: Iterable[Entrant]
) -> list[Carrier]:
    """Return those of the carriers that the rounds are about.

    An agent before version 4 cannot plan heat that is no product, and the ETC does not know who
    has any. So one such agent keeps it in for everyone.
    """
    sellers = survey["sellers"].sum(axis=0).reshape(len(CARRIERS), -1)
    is_sold = sellers[CARRIERS.index("heat")].max() > 0.5
    if is_sold or "power" not in carriers or any(each.version < 4 for each in entrants):
        return list(carriers)
    return ["power"]


def with_zeros(exchange: str, sums: Sums, products: int) -> Sums:
    """Return sums about the first of so many products as sums about them all."""
    filled = dict(sums)
    for field, extent in FIELDS[exchange].items():
        groups, known = sums[field].shape
        if extent == "products":
            filled[field] = np.pad(sums[field], ((0, 0), (0, products - known)))
        elif extent == "pairs":
            _, columns = triangle(products)
            filled[field] = np.zeros((groups, len(columns)))
            filled[field][:, columns < sums["supply"].shape[1]] = sums[field]
    return filled
