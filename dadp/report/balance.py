"""Who supplies and who uses: stacked charts by kind of device, by party, or by zone."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

from agents.devices.programme import Readings, net
from agents.participant import CurveSpec, Participant, value_in
from dadp.report.chart import GREY, Chart, Layer
from dadp.report.units import Units
from protocol.results import AuctionResult, MarketResult
from protocol.terms import CARRIERS, Carrier, Rules

KINDS = {
    "demand": ("loads", "#3d5a80"),
    "heat_pump": ("heat pumps", "#d55e00"),
    "car": ("cars", "#cc79a7"),
    "generation": ("own generation", "#f2c230"),
    "plant": ("plants", "#8c6d46"),
    "chp": ("CHP", "#e69f00"),
    "battery": ("batteries", "#009e73"),
    "heat_store": ("heat stores", "#56b4e9"),
    "retailer": ("retailer", "#9aa3ad"),
    "unused": ("generation left unused", "#faeebe"),
}
"""From the axis outwards."""
FILLS = "#3d5a80", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f2c230"
DUST = 1e-6
"""Of the largest figure. A solver leaves less than this where nothing flows."""

Supplies = defaultdict[str, defaultdict[int, float]]
"""Net, by name and period."""


def _supplies() -> Supplies:
    return defaultdict(lambda: defaultdict(float))


def _by_tariff(auctions: Sequence[AuctionResult], carrier: Carrier, name: str) -> Supplies:
    found = _supplies()
    for auction in auctions:
        if auction.retailer and carrier == "power":
            found[name][auction.period] = auction.retailer.quantity
    return found


def by_device(
    readings: Mapping[str, Mapping[int, Readings]],
    owners: Mapping[str, Participant],
    retailers: Collection[str],
    carriers: Sequence[Carrier],
    auctions: Sequence[AuctionResult],
    units: Units,
) -> Iterator[Chart]:
    """Yield for each carrier a stacked chart of supply and use by kind of device."""
    periods = [auction.period for auction in auctions]
    for carrier in carriers:
        found = _by_tariff(auctions, carrier, "retailer")
        for name, own in readings.items():
            devices = {device for each in own.values() for device in net(each, carrier)}
            kinds = {device: _kind(device, owners[name], name in retailers) for device in devices}
            for period, each in own.items():
                for device, supply in net(each, carrier).items():
                    kind = kinds[device]
                    found[kind][period] += supply
                    if kind == "generation":
                        free = _free(owners[name].plants.get(device), period)
                        found["unused"][period] += max(free - supply, 0.0)
        looks = {kind: look for kind, look in KINDS.items() if kind in found}
        yield _stack(carrier, found, looks, periods, units)


def _kind(device: str, owner: Participant, is_retailer: bool) -> str:
    if is_retailer:
        return "retailer"
    kind = owner.kind_of(device)
    return "generation" if kind == "plant" and owner.role == "la" else kind


def _free(spec: CurveSpec | None, period: int) -> float:
    """Return what a plant could generate at no cost, as from the sun."""
    if not spec or spec.custom or spec.steps or spec.max is None:
        return 0.0
    costs = value_in(spec.linear, period) > 0 or value_in(spec.quadratic, period) > 0
    return 0.0 if costs else value_in(spec.max, period)


def by_party(auctions: Sequence[AuctionResult], units: Units) -> Iterator[Chart]:
    """Yield for each carrier a stacked chart of each party's net trade."""
    for carrier in CARRIERS:
        found = _by_tariff(auctions, carrier, "the retailer's tariff")
        for auction in auctions:
            for trade in (t for m in auction.markets if m.carrier == carrier for t in m.trades):
                supply = trade.quantity if trade.role == "esp" else -trade.quantity
                found[trade.name][auction.period] += supply
        yield _largest(carrier, found, [auction.period for auction in auctions], units)


def by_zone(markets: Mapping[int, MarketResult], rules: Rules, units: Units) -> Chart:
    """Return a stacked chart of each zone's net supply, from the lines' flows alone."""
    found = _supplies()
    for period, market in markets.items():
        for line in market.lines:
            for node, supply in ((line.start, line.flow), (line.end, line.loss - line.flow)):
                found[rules.zone_of.get(node, "outside the zones")][period] += supply
    return _largest("power", found, list(markets), units)


def _largest(carrier: Carrier, found: Supplies, periods: Sequence[int], units: Units) -> Chart:
    """Chart the largest. The rest are one layer on each side, so that they do not cancel."""
    ranked = sorted(found, key=lambda name: -sum(map(abs, found[name].values())))
    looks = {name: (name, fill) for name, fill in zip(ranked, FILLS, strict=False)}
    rest = ranked[len(FILLS) :]
    for name in rest:
        for period, supply in found[name].items():
            side = "\nsupply" if supply > 0 else "\nuse"
            found[side][period] += supply
            looks[side] = rest[0] if len(rest) == 1 else f"{len(rest):,} others", GREY
    return _stack(carrier, found, looks, periods, units)


def _stack(
    carrier: Carrier,
    found: Supplies,
    looks: Mapping[str, tuple[str, str]],
    periods: Sequence[int],
    units: Units,
) -> Chart:
    dust = DUST * max((abs(x) for own in found.values() for x in own.values()), default=0.0)
    layers = []
    for key, (label, colour) in looks.items():
        supplies = [(period, found[key].get(period, 0.0)) for period in periods]
        powers = [(period, x / units.hours if abs(x) > dust else 0.0) for period, x in supplies]
        layers.append(Layer(label, powers, colour))
    up = f"supplied above 0, used below ({units.power})"
    return units.over_time(carrier.capitalize(), up, [], layers=layers, wide=True)
