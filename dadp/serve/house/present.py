"""What the price is now, and what each device does."""

from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

from agents.devices.names import capitalised
from agents.house.plan_file import PlanRow, Source
from dadp.serve.house.outlook import INDOORS, NET, Outlook, name_of, rounded

_SOURCES: dict[Source, str] = {
    "award": "Agreed in the market.",
    "advice": "The market's forecast. Nothing is agreed for this time.",
    "alone": "Planned alone, at the retailer's prices. Nothing is agreed in the market.",
}
_OFF_THE_AWARD = "Agreed in the market, but changed to what the devices can do."


class Tile(NamedTuple):
    """A tile says what one device does now."""

    name: str
    doing: str
    detail: str = ""
    full: float | None = None
    """A store's level as a share of its capacity."""


class Present(NamedTuple):
    """This is the opening of a household's page: the price now, and a tile for each device."""

    heading: str
    price: str
    about_price: str
    source: Source
    about_source: str
    tiles: list[Tile]


def present(outlook: Outlook) -> Present | None:
    """Return the opening of the page, or None if no row of the plan is in force."""
    row, unit = outlook.present, outlook.units.energy
    if not (row and row.end):
        return None
    price, about = "No price", "for power in this period"
    if (cost := outlook.cost(row)) is not None:
        price, about = outlook.money(cost), f"for a {unit} of power"
        if row.price is not None and outlook.money(row.price) != price:
            about = f"a {unit} from the grid: {outlook.money(row.price)} plus the connection's fee"
    until = outlook.time(row.end)
    tiles = list(_tiles(outlook, row, until))
    source = _SOURCES[row.source] if row.awarded is None else _OFF_THE_AWARD
    return Present(f"Now, until {until}", price, about, row.source, source, tiles)


def no_row(outlook: Outlook) -> str:
    """Return what the page says while no row is in force."""
    text = "No plan is in force now, so the devices get no instructions from this agent."
    if outlook.rows and (begins := outlook.rows[0].start):
        text += f" The next one begins at {outlook.time(begins)}."
    return text


def _rest_of_trip(outlook: Outlook, car: str) -> list[PlanRow]:
    return list(takewhile(lambda row: car in row.away and car in row.level, outlook.coming))


def _tiles(outlook: Outlook, row: PlanRow, until: str) -> Iterator[Tile]:
    units = outlook.units

    def doing(device: str, draws: str, gives: str, rests: str) -> str:
        if power := outlook.power(row, device):
            return f"{draws if power > 0 else gives} {rounded(abs(power))}\xa0{units.power}"
        return rests

    for name, store in outlook.stores.items():
        if name not in row.level:
            continue
        trip = _rest_of_trip(outlook, name)
        level = outlook.level(trip[-1] if trip else row, name)
        full = min(level / store.capacity, 1.0) if store.capacity else 0.0
        detail = f"{rounded(level)} of {rounded(store.capacity)} {units.energy} by {until}"
        action = doing(name, "Charges at", "Supplies", "Rests")
        if trip:
            when = "on return"
            if (end := trip[-1].end) and trip[-1] is outlook.coming[-1]:  # no return is in sight
                when = f"by {outlook.time(end)}"
            action, detail = "Away", f"{rounded(level)} {units.energy} expected {when}"
        elif store.kind == "heat_store":
            action = f"{full:.0%} full"
        yield Tile(capitalised(name_of(name)), action, detail, full)
    indoors = f"{row.level[INDOORS]:.1f}\xa0°C" if INDOORS in row.level else ""
    for name in (name for name in row.power if name != NET and name not in outlook.stores):
        is_plant = name not in ("demand", "heat_pump", "chp")
        action = doing(name, "Uses", "Makes", "Nothing" if is_plant else "Off")
        detail = f"{indoors} indoors by {until}" if indoors and name == "heat_pump" else ""
        yield Tile(capitalised(name_of(name)), action, detail)
    if indoors and "heat_pump" not in row.power:
        yield Tile("Indoors", indoors, f"by {until}")
    yield Tile("Grid", doing(NET, "Buys", "Sells", "Nothing in or out"))
