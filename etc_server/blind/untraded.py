"""Heat that nobody can sell stays out of the rounds, where it would make each response four times
as long. The ETC counts zeros for it, so results and awards still list it, without any trade."""

from collections.abc import Iterable, Sequence

import numpy as np

from etc_server.auction import Entrant
from etc_server.blind.asking import Sums
from etc_server.blind.checks import Flags
from protocol.blind.sums import FIELDS, entries
from protocol.terms import CARRIERS, Carrier, Good


def exchanged(carriers: Sequence[Carrier], survey: Sums, entrants: Iterable[Entrant]) -> list[Good]:
    """Return those of the carriers that the rounds are about.

    An agent before version 4 cannot plan heat that is no product, and the ETC does not know who
    has any. So one such agent keeps it in for everyone.
    """
    sellers = survey["sellers"].sum(axis=0).reshape(len(CARRIERS), -1)
    is_sold = sellers[CARRIERS.index("heat")].max() > 0.5
    if is_sold or "power" not in carriers or any(each.version < 4 for each in entrants):
        return list(carriers)
    return ["power"]


def with_zeros(exchange: str, sums: Sums, known: Flags) -> Sums:
    """Return sums about the `known` products as sums about them all."""
    filled = dict(sums)
    for field, extent in FIELDS[exchange].items():
        if extent in ("products", "pairs"):
            places = entries(extent, known)
            filled[field] = np.zeros((len(sums[field]), len(places)))
            filled[field][:, places] = sums[field]
    return filled
