"""The money: each party's energy, imbalance and fee, and the summary that they add up to.

Each period's amounts are whole millionths, as the ledger's are. An invoice rounds each of its
three sums to the cent, half away from zero, and its total is the sum of those.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dadp.invoices.schedules import Purchases, Schedules, no_purchases
from dadp.invoices.tariff import Rates
from dadp_io.arrays import Array
from protocol.terms import CARRIERS, MICRO, Carrier

CENT = MICRO // 100
ITEMS = "energy", "imbalance", "fee"


class Metered(NamedTuple):
    imports: Array
    """Net, in each period."""
    filled: NDArray[np.bool_]
    """Where the award stands in for a reading."""


Meters = Mapping[tuple[str, Carrier], Metered]


class Account(NamedTuple):
    """One party's carrier in each period, with money in millionths. A sum above 0 is paid by it."""

    carrier: Carrier
    awarded: Purchases
    metered: Metered | None
    """None if it is settled at its awards."""
    deviation: Array
    deviation_price: Array
    imbalance: Array
    fee: Array

    @property
    def energy(self) -> Array:
        return self.awarded.payment


def cents(millionths: Iterable[Array]) -> int:
    exact = sum(int(each.sum()) for each in millionths)  # doubles add whole numbers exactly
    return (abs(exact) + CENT // 2) // CENT * (1 if exact > 0 else -1)


def _priced(deviation: Array, rates: Rates) -> tuple[Array, Array]:
    price = np.where(deviation > 0, rates.short_price, rates.long_price)
    return price, np.rint(deviation * price * MICRO) + 0.0


def accounts(
    name: str, schedules: Schedules, meters: Meters, rates: Mapping[Carrier, Rates]
) -> Iterator[Account]:
    count = len(schedules.periods)
    for carrier in CARRIERS:
        awarded, metered = schedules.parties[name].get(carrier), meters.get((name, carrier))
        if metered:
            awarded = awarded or no_purchases(count)
            deviation = metered.imports - awarded.quantity
            fee = np.rint(rates[carrier].fee * np.maximum(metered.imports, 0) * MICRO) + 0.0
            priced = _priced(deviation, rates[carrier])
            yield Account(carrier, awarded, metered, deviation, *priced, fee)
        elif awarded:
            none = np.zeros(count)
            yield Account(carrier, awarded, None, none, np.full(count, np.nan), none, none)


def changed(account: Account, before: list[Account]) -> NDArray[np.bool_]:
    """The periods whose reading differs from that of an earlier settlement."""
    old = next((each.metered for each in before if each.carrier == account.carrier), None)
    if not (new := account.metered) or not old:
        return np.full(len(account.fee), new is not None)
    same = np.isclose(new.imports, old.imports, rtol=1e-9, atol=1e-12)
    return np.asarray(~same | (new.filled != old.filled))


class Amounts(NamedTuple):
    """Of one invoice, in cents."""

    energy: int
    imbalance: int
    fee: int

    @classmethod
    def of(cls, own: list[Account]) -> "Amounts":
        return cls(*(cents(getattr(each, item) for each in own) for item in ITEMS))


class Summary(NamedTuple):
    """What all invoices together come to, in cents."""

    fees: int
    congestion_rent: int
    """What buyers pay for their awards, less what sellers get."""
    net_deviation: int
    """What the sum of all deviations costs at the tariff's prices, period by period."""
    cancelled: int
    """What is left of the imbalance charges, because some deviations cancel others."""
    rounding: int
    """What rounding each invoice's energy adds."""


def total_up(
    schedules: Schedules, meters: Meters, rates: Mapping[Carrier, Rates]
) -> tuple[dict[str, Amounts], Summary]:
    invoices, count = {}, len(schedules.periods)
    net, paid = {carrier: np.zeros(count) for carrier in rates}, np.zeros(count)
    for name in schedules.parties:
        if own := list(accounts(name, schedules, meters, rates)):
            invoices[name] = Amounts.of(own)
        for each in own:
            paid += each.energy
            if each.metered:
                net[each.carrier] += each.deviation
    energy, imbalance, fees = (sum(each[k] for each in invoices.values()) for k in range(3))
    rent, cost = cents([paid]), cents(_priced(net[each], rates[each])[1] for each in rates)
    return invoices, Summary(fees, rent, cost, imbalance - cost, energy - rent)
