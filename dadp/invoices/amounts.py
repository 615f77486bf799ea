"""The money: each party's sums in each period, its invoice, and the summary that they add up to.

Each period's amounts are whole millionths, as the ledger's are. An invoice rounds each of its sums
to the cent, half away from zero, and its total is made of those.
"""

from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dadp.invoices import community
from dadp.invoices.community import CENT, Claim, in_cents, retail_price
from dadp.invoices.schedules import Purchases, Schedules, no_purchases
from dadp.invoices.tariff import Tariff
from dadp_io.arrays import Array
from protocol.terms import CARRIERS, MICRO, Carrier

ITEMS = "energy", "imbalance", "fee"
"""The sums that each period has."""


class Metered(NamedTuple):
    """One party's readings of one carrier, with no gap left."""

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
    retail: Array | None = None
    """For power under the community rule."""
    ceiling: Array | None = None
    """The same, if it is metered."""

    @property
    def energy(self) -> Array:
        """Return what it pays for its awards in each period."""
        return self.awarded.payment


def _summed(millionths: Iterable[Array]) -> int:
    return sum(int(each.sum()) for each in millionths)  # doubles add whole numbers exactly


def cents(millionths: Iterable[Array]) -> int:
    """Add up amounts, and round their sum to the cent."""
    return in_cents(_summed(millionths))


def _cost(quantity: Array, price: Array) -> Array:
    return np.rint(quantity * price * MICRO) + 0.0


def changed(account: Account, before: list[Account]) -> NDArray[np.bool_]:
    """Mark the periods whose reading differs from an earlier settlement's, or its price does."""
    old = next((each for each in before if each.carrier == account.carrier), None)
    new = account.metered
    if not new or not (old and old.metered):
        return np.full(len(account.fee), new is not None)
    same = np.isclose(new.imports, old.metered.imports, rtol=1e-9, atol=1e-12)
    is_repriced = account.deviation_price != old.deviation_price
    is_repriced &= account.imbalance != old.imbalance
    return np.asarray(~same | (new.filled != old.metered.filled) | is_repriced)


class Amounts(NamedTuple):
    """The sums of one invoice, in cents."""

    energy: int = 0
    imbalance: int = 0
    fee: int = 0
    refund: int = 0
    standing_charge: int = 0
    vat: int = 0
    retail: int = 0
    """What the retailer would have charged for its power. This and the next two are not billed."""
    ceiling: int = 0
    saving: int = 0
    """`retail` less what it pays for its power, before fees and taxes."""

    @property
    def total(self) -> int:
        """Return what the party pays: energy and imbalance, less the refund, plus charges."""
        charges = self.fee + self.standing_charge + self.vat
        return self.energy + self.imbalance - self.refund + charges


class Summary(NamedTuple):
    """What all invoices together come to, in cents."""

    fees: int = 0
    congestion_rent: int = 0
    """What buyers pay for their awards, less what sellers get, and a retailer's tariff does."""
    net_deviation: int = 0
    """What the sum of all deviations costs at the tariff's prices, period by period."""
    cancelled: int = 0
    """What is left of the imbalance charges, because some deviations cancel others."""
    rounding: int = 0
    """What rounding each invoice adds."""
    standing_charges: int = 0
    vat: int = 0
    retailer: int = 0
    """Under the community rule its bill, and else what the market's tariff gets for the awards."""
    uncovered: int = 0
    """Below 0, the part of that bill which the members cannot bear within their ceilings."""
    heat: int = 0
    """Under the community rule, what parties pay for heat, less what they get."""

    @property
    def kept(self) -> int:
        """Return what is the operator's, once it has paid for the power and passed the VAT on."""
        return sum(self) - self.retailer - self.net_deviation - self.vat


class Pricing:
    """Prices one set of readings."""

    def __init__(self, schedules: Schedules, tariff: Tariff, meters: Meters) -> None:
        self.schedules, self.tariff, self.meters = schedules, tariff, meters
        self.count = len(schedules.periods)
        self.net = community.net_import(self._imports(), self.count)
        """Of power, by all parties together."""

    def _imports(self) -> Iterator[Array]:
        """Yield each party's net import of power. An unmetered one counts with its awards."""
        for name, awards in self.schedules.parties.items():
            if metered := self.meters.get((name, "power")):
                yield metered.imports
            elif "power" in awards:
                yield awards["power"].quantity

    def _at_retail(self, imports: Array, carrier: Carrier = "power") -> Array:
        """Return the higher of a carrier's two prices for what is taken, and else the lower."""
        rates = self.tariff.rates[carrier]
        return retail_price(imports, rates.short_price, rates.long_price)

    def accounts(self, name: str) -> list[Account]:
        """Return an account for each carrier of which a party has awards or readings."""
        found = []
        for carrier in CARRIERS:
            awarded = self.schedules.parties[name].get(carrier)
            is_shared = self.tariff.is_community and carrier == "power"
            if metered := self.meters.get((name, carrier)):
                account = self._metered(carrier, awarded or no_purchases(self.count), metered)
                found.append(self._in_community(name, account, metered) if is_shared else account)
            elif awarded:
                none, unpriced = np.zeros(self.count), np.full(self.count, np.nan)
                bought = awarded.quantity
                retail = _cost(bought, self._at_retail(bought)) if is_shared else None
                found.append(Account(carrier, awarded, None, none, unpriced, none, none, retail))
        return found

    def _metered(self, carrier: Carrier, awarded: Purchases, metered: Metered) -> Account:
        deviation = metered.imports - awarded.quantity
        price = self._at_retail(deviation, carrier)
        fee = _cost(np.maximum(metered.imports, 0), self.tariff.rates[carrier].fee)
        return Account(carrier, awarded, metered, deviation, price, _cost(deviation, price), fee)

    def _in_community(self, name: str, account: Account, metered: Metered) -> Account:
        assert self.tariff.grid_prices is not None
        grid, deviation = self.tariff.grid_prices[name], account.deviation
        own_price = self._at_retail(metered.imports)
        retail = _cost(metered.imports, own_price)
        ceiling = retail + np.maximum(_cost(deviation, grid), 0)
        if name in self.schedules.without_bill:
            price, imbalance = own_price + np.where(grid * deviation > 0, grid, 0), ceiling
        else:
            price = self._at_retail(self.net) + grid
            imbalance = _cost(deviation, price)
        return account._replace(
            deviation_price=price, imbalance=imbalance, retail=retail, ceiling=ceiling
        )

    def total_up(self) -> tuple[dict[str, Amounts], Summary]:
        """Return each party's invoice, and their summary."""
        invoices, summary = self._shared() if self.tariff.is_community else self._each_alone()
        invoices = {name: self._charged(name, own) for name, own in invoices.items()}
        return invoices, summary._replace(
            fees=sum(own.fee for own in invoices.values()),
            standing_charges=sum(own.standing_charge for own in invoices.values()),
            vat=sum(own.vat for own in invoices.values()),
        )

    def _parties(self) -> Iterator[tuple[str, list[Account], Amounts]]:
        """Yield one party at a time, since all accounts at once would take much memory."""
        for name in self.schedules.parties:
            if own := self.accounts(name):
                sums = (cents(getattr(each, item) for each in own) for item in ITEMS)
                yield name, own, Amounts(*sums)

    def _each_alone(self) -> tuple[dict[str, Amounts], Summary]:
        """Under the imbalance rule, the operator keeps the rent and what deviations cancel."""
        invoices, paid = {}, np.zeros(self.count)
        net = {carrier: np.zeros(self.count) for carrier in self.tariff.rates}
        for name, own, amounts in self._parties():
            invoices[name] = amounts
            for each in own:
                paid += each.energy
                if each.metered:
                    net[each.carrier] += each.deviation
        owed = 0
        if retail := self.schedules.prices.retail:
            owed = cents([np.rint(np.nan_to_num(retail.payment) * MICRO)])
        rent = cents([paid]) - owed
        cost = cents(_cost(own, self._at_retail(own, carrier)) for carrier, own in net.items())
        return invoices, Summary(
            congestion_rent=rent,
            net_deviation=cost,
            cancelled=sum(own.imbalance for own in invoices.values()) - cost,
            rounding=sum(own.energy for own in invoices.values()) - rent - owed,
            retailer=owed,
        )

    def _shared(self) -> tuple[dict[str, Amounts], Summary]:
        """Under the community rule, all parties together pay the retailer's bill for power."""
        invoices, claims, costs = {}, {}, {}
        bill = due = _summed([_cost(self.net, self._at_retail(self.net))])
        for name, own, amounts in self._parties():
            invoices[name], power = amounts, own[0]
            if power.retail is None:
                continue
            exact = _summed([power.energy, power.imbalance])
            costs[name] = cents([power.energy]) + cents([power.imbalance])
            ceiling = 0 if power.ceiling is None else _summed([power.ceiling])
            invoices[name] = amounts._replace(
                retail=cents([power.retail]), ceiling=in_cents(ceiling)
            )
            if power.metered and name not in self.schedules.without_bill:
                claims[name] = Claim(exact, ceiling, float(np.abs(power.metered.imports).sum()))
            else:
                due -= exact
        paid = {name: cost for name, cost in costs.items() if name not in claims}
        shares = community.share(list(claims.values()), due, in_cents(bill) - sum(paid.values()))
        paid |= zip(claims, shares.paid, strict=True)
        heat = sum(own.energy + own.imbalance for own in invoices.values()) - sum(costs.values())
        for name, cost in costs.items():
            own_sums = invoices[name]
            saving = own_sums.retail - paid[name] if (name, "power") in self.meters else 0
            invoices[name] = own_sums._replace(refund=cost - paid[name], saving=saving)
        retailer, uncovered = in_cents(bill), -in_cents(shares.uncovered)
        rounding = sum(paid.values()) - retailer - uncovered
        return invoices, Summary(
            rounding=rounding, retailer=retailer, uncovered=uncovered, heat=heat
        )

    def _charged(self, name: str, amounts: Amounts) -> Amounts:
        """Add the standing charge for the party's own days, and then VAT on the whole."""
        member = self.tariff.members[name]
        if any((name, carrier) in self.meters for carrier in CARRIERS):
            charge = self.tariff.standing_charge[member.within(self.schedules.periods)].sum()
            amounts = amounts._replace(standing_charge=in_cents(round(charge * MICRO)))
        return amounts._replace(vat=in_cents(int(Decimal(str(member.vat)) * amounts.total * CENT)))
