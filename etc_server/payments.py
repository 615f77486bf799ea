"""Rounding the payments of either market so that they add up."""

from operator import mul

import numpy as np
from numpy.typing import NDArray


def balanced_payments(sides: NDArray[np.float64], money: NDArray[np.float64]) -> list[int]:
    """Return whole millionths that sum to exactly zero. `sides` is −1 for an LA and 1 for an ESP.

    What rounding leaves goes to the largest payment, or evenly to its twins, so that identical
    agents stay identical.
    """
    payments = [round(amount) for amount in money.tolist()]
    signs = [int(sign) for sign in sides]
    left = -sum(map(mul, signs, payments))
    twins: dict[tuple[int, int], list[int]] = {}
    for place, key in enumerate(zip(signs, payments, strict=True)):
        twins.setdefault(key, []).append(place)
    groups = sorted(twins.values(), key=lambda group: -abs(payments[group[0]]))
    if abs(left) > len(signs):  # a huge payment has no millionths, and keeps its own error
        each = left // len(groups[0])
        for place in groups[0]:
            payments[place] += signs[place] * each
        left -= each * len(groups[0])
    takers = next((group for group in groups if left % len(group) == 0), groups[0][:1])
    for place in takers:
        payments[place] += signs[place] * left // len(takers)
    return payments
