"""Which column of a participant table holds what, under our names or those of other tools."""

import difflib
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from dadp.importers.owners import BY_BUS
from dadp_io.fields import Fields, suggest
from dadp_io.notes import Note, warning
from dadp_io.tables.cells import (
    Cell,
    Row,
    Uncalculated,
    as_text,
    plain,
    readings,
    without_unit,
    words,
)

NUMBERS = "alpha", "beta", "m", "n", "min", "max"
_OWN = "name", "role", "carrier", *NUMBERS
_SPELLINGS = {
    **{"α": "alpha", "β": "beta", "minimum": "min", "maximum": "max", "pmin": "min", "pmax": "max"},
    **{f"{key}{unit}": key for key in ("min", "max") for unit in ("mw", "mwh", "kw", "kwh")},
}
_FOREIGN = {
    "name": "genuid generator generatorname unitname plantname powerplant plant unit busname id",
    "max": "pnom pmax maxpower capacity installedcapacity netcapacity nameplatecapacity "
    "maxcapacity maximumcapacity maxcap ratedpower maxoutput maximumoutput maximumpower",
    "min": "pmin minpower mincapacity mincap minoutput minimumoutput minimumpower minstablelevel",
    "n": "marginalcost marginalcosts mc srmc variablecost variablecosts varcost",
    "m": "marginalcostquadratic",
    "price": "price cost bid offer bidprice offerprice",
    "fixed": "pset mwload load demand",
    "max_share": "pmaxpu",
    "min_share": "pminpu",
    "active": "active inservice",
    "fuel": "fueltype fuel",
    "fuel_price": "fuelprice fuelcost",
    "efficiency": "efficiency",
    "emission_factor": "emissionfactor",
    "extra_cost": "additionalcost vom variableom",
}
"""What PyPSA, ASSUME, RTS-GMLC and others call a key. Our own heading wins over these."""
_KEY_OF = {name: key for key, names in _FOREIGN.items() for name in names.split()}
KEYS = (*_OWN, *(key for key in _FOREIGN if key not in _OWN), "node")
TEXTS = "name", "role", "carrier", "fuel", "active", "node", "owner"
FUEL_KEYS = "fuel", "fuel_price", "efficiency", "emission_factor", "extra_cost"
_HEAT_RATE = re.compile(r"outputpct\d|hrincr\d|hravg0")
_UNIT = re.compile(r"(?:(?<!m)in)?(?:eur|usd|gbp)?(?:per)?(?:[kmg]w[he]?|mmbtu)$")
_ENERGY = re.compile(r"(?<![a-z])([kmgt])w(h?)(?![a-z])", re.IGNORECASE)
_LOOKS_LIKE = {
    "max": re.compile(
        r"\b(p?max\w*|cap|\w*capacity|limit|nom|rating|rated|size|[kmg]w|\w*leistung)\b"
    ),
    "min": re.compile(r"\b(p?min|minimum|must run|mustrun)\b"),
    "n": re.compile(r"(costs?|price|kosten|preis)\b|\b(vom|opex|bid|offer|heat rate|hr incr)\b"),
}
_OTHER_MEASURE = re.compile(r"\b(time|up|down|hr|hours?|ramp|temp\w*|q|qm..|mvar|volt\w*|price)\b")
_OTHER_LIMIT = re.compile(
    r"\b([pq]?m(ax|in)\w*|limit|ramp|committable|availability|p set|p nom|sign)\b"
)


class Choices(NamedTuple):
    """The user's own headings or values for some keys, and how to advise more."""

    columns: Mapping[str, Cell]
    as_keys: bool
    """They are keys of a scenario, and not options of a command."""
    has_fuel_prices: bool = False
    unit: str = "MWh"
    """The market's."""

    def column(self, key: str, heading: str = "HEADING") -> str:
        """Return how the user would name a key's column, in a scenario or as an option."""
        if self.as_keys:
            return f'columns.{key} = "{heading}"'
        return f"--column {shlex.quote(f'{key}={heading}')}"

    def fuel_price(self, fuel: str) -> str:
        """Return how the user would give a fuel's price, in a scenario or as an option."""
        if self.as_keys:
            return f'fuel_prices."{fuel}" = PRICE'
        return f"--fuel-price {shlex.quote(f'{fuel}=PRICE')}"


@dataclass(frozen=True)
class Headings:
    """Says for each key which column of a table holds it, or which constant."""

    header: Row
    places: dict[str, int]
    constants: dict[str, Cell]
    """Values that the user gave for all rows."""

    def __contains__(self, key: object) -> bool:
        return key in self.places or key in self.constants

    def label(self, key: str) -> str:
        """Return what the user knows a key as."""
        return as_text(self.header.cells[self.places[key]]) if self.is_foreign(key) else key

    def is_foreign(self, key: str) -> bool:
        """Say whether a key is read from a column whose heading is not one of ours for it."""
        return key in self.places and _own_key(self.header.cells[self.places[key]]) != key

    def says_power(self, key: str) -> bool:
        """Say whether the heading itself names a unit such as MW."""
        heading = as_text(self.header.cells[self.places[key]]) if key in self.places else ""
        return bool((unit := _ENERGY.search(heading)) and not unit[2])

    def is_power(self, key: str) -> bool:
        """Say whether it is another tool's column in MW, where ours count in MWh per period."""
        unit = _ENERGY.search(self.label(key))
        return self.is_foreign(key) and not (unit and unit[2])


def _own_key(cell: Cell) -> str:
    word = without_unit(cell)
    return _SPELLINGS.get(word, word)


def _foreign_key(cell: Cell) -> str | None:
    word = without_unit(cell)
    if _HEAT_RATE.fullmatch(word):
        return word
    return _KEY_OF.get(word) or _KEY_OF.get(_UNIT.sub("", word))


def has_own_header(cells: list[Cell]) -> bool:
    """Say whether a row has our headings `name` and `role`."""
    return {"name", "role"} <= {_own_key(cell) for cell in cells if cell != ""}


def has_any_header(cells: list[Cell], chosen: Mapping[str, Cell]) -> bool:
    """Say whether a row has a heading for a name, and one for a role or a figure."""
    filled = [cell for cell in cells if cell != ""]
    keys = {*map(_own_key, filled), *map(_foreign_key, filled)}
    keys |= {key for key, heading in chosen.items() if _matches(cells, heading)}
    return "name" in keys and bool(keys & {"role", "fixed", "price", *NUMBERS})


def _matches(cells: list[Cell], heading: Cell) -> list[int]:
    if isinstance(heading, str) and heading:
        for form in (as_text, plain, without_unit):
            goal = heading.strip() if form is as_text else plain(heading)
            if places := [k for k, cell in enumerate(cells) if goal and form(cell) == goal]:
                return places
    return []


def read_headings(fields: Fields, header: Row, choices: Choices) -> Headings:
    """Return each key's column: as the user chose, or by our heading, or by another tool's."""
    found, chosen = Headings(header, {}, {}), choices.columns
    for cell in header.cells:
        if isinstance(cell, Uncalculated):
            fields.fault(None, cell.fault)
    for key, heading in chosen.items():
        _choose(fields, found, key, heading)
    free = {k: c for k, c in enumerate(header.cells) if c != "" and k not in found.places.values()}
    for place, cell in free.items():
        key = _own_key(cell)
        if key in _OWN and key not in chosen and found.places.setdefault(key, place) != place:
            fields.fault(key, "heads two columns. Rename or remove one.")
    offered: dict[str, list[int]] = {}
    for place, cell in free.items():
        if place not in found.places.values() and (other := _foreign_key(cell)):
            offered.setdefault(other, []).append(place)
    offered = {key: at for key, at in offered.items() if key not in found and key not in chosen}
    for key, places in _of_use(found, offered, choices.has_fuel_prices).items():
        if key == "name":
            ranks = _FOREIGN[key].split()
            places = [min(places, key=lambda k: _rank(ranks, without_unit(header.cells[k])))]
        if len(places) > 1:
            first, second = (as_text(header.cells[place]) for place in places[:2])
            advice = f"Choose one with {choices.column(key)}."
            fields.fault(first, f"and `{second}` could both be `{key}`. {advice}")
        found.places[key] = places[0]
    return found


def read_owners(fields: Fields, found: Headings, heading: str) -> None:
    """Find the column that names the owners. It may be read as something else as well."""
    places = _matches(found.header.cells, heading)
    if not places and heading == BY_BUS and "node" in found.places:
        places = [found.places["node"]]
    if len(places) == 1:
        found.places["owner"] = places[0]
    elif places:
        fields.fault(heading, "heads two columns. Rename or remove one.")
    else:
        names = [as_text(cell) for cell in found.header.cells if cell != ""]
        advice = suggest(heading, names, "The columns are")
        fields.fault(None, f"there is no column {heading!r:.60} to read as `owners`. {advice}")


def _rank(names: list[str], name: str) -> int:
    return names.index(name) if name in names else len(names)


def _choose(fields: Fields, found: Headings, key: str, heading: Cell) -> None:
    places = _matches(found.header.cells, heading)
    if key not in KEYS:
        fields.fault(key, f"is no key for a column. {suggest(key, KEYS, 'The keys are')}")
    elif len(places) > 1:
        fields.fault(as_text(heading), "heads two columns. Rename or remove one.")
    elif places:
        found.places[key] = places[0]
    elif key == "carrier" and heading in ("power", "heat"):
        found.constants[key] = heading
    elif key not in TEXTS and "." in (value := readings(as_text(heading))):
        found.constants[key] = value["."]
    elif heading != "":
        names = [as_text(cell) for cell in found.header.cells if cell != ""]
        advice = suggest(as_text(heading), names, "The columns are")
        fields.fault(None, f"there is no column {heading!r} to read as `{key}`. {advice}")


def _of_use(
    found: Headings, offered: dict[str, list[int]], has_fuel_prices: bool
) -> dict[str, list[int]]:
    """Return those of the columns that other tools would use which this table needs."""

    def has(*keys: str) -> bool:
        return any(key in found or key in offered for key in keys)

    def drop(*keys: str) -> None:
        for key in keys:
            offered.pop(key, None)

    from_fuel = has("efficiency") and has("fuel", "fuel_price")
    variable = [k for k in offered.get("n", []) if "var" in plain(found.header.cells[k])]
    if from_fuel and has("emission_factor", "fuel_price") and offered.get("n") == variable:
        offered.setdefault("extra_cost", offered.pop("n"))  # it comes on top of the fuel
    from_rates = has("hravg0", "hrincr1") and has("fuel_price", "fuel")
    from_carrier = has_fuel_prices and has("efficiency") and has("carrier") and not has("price")
    fills_empty_costs = from_fuel and has("n", "m") and (has_fuel_prices or has("fuel_price"))
    if (from_carrier and not from_rates) or fills_empty_costs:
        drop(*filter(_HEAT_RATE.fullmatch, list(offered)))
    elif has("n", "m") or not (from_fuel or from_rates):
        drop(*FUEL_KEYS, *filter(_HEAT_RATE.fullmatch, list(offered)))
    elif from_rates:
        drop("efficiency", "emission_factor")
    if has("n", "m", *FUEL_KEYS) and (has("alpha", "beta") or not has("role")):
        drop("price")
    if has("max", "min") or (has("price", *NUMBERS) and not has("role")):
        drop("fixed")
    if not has("max"):
        drop("max_share", "min_share")
    if not any(key in offered or found.is_foreign(key) for key in (*NUMBERS, "fixed")):
        drop("active")
    return offered


def check_headings(fields: Fields, found: Headings, top: list[Row], choices: Choices) -> list[Note]:
    """Return notes on how the columns are read. None that is passed over may be a limit."""
    notes = _check_units(fields, found, choices.unit)
    read_as = [f"`{found.label(key)}` as {key}" for key in KEYS if found.label(key) != key]
    read_as += [f"{as_text(value)} as every {key}" for key, value in found.constants.items()]
    if read_as:
        notes.append(Note("read-as", f"read {', '.join(read_as)}"))
    return notes + _check_unread(fields, found, top, choices)


def _check_unread(fields: Fields, found: Headings, top: list[Row], choices: Choices) -> list[Note]:
    """Refuse a column that looks misspelt or like a missing limit, and name the other unread."""
    cells, chosen, notes = found.header.cells, choices.columns, []
    known_limits = _known_limits(found, chosen)
    lacking = [key for key in _OWN if key not in found and key not in chosen]
    unused: list[str] = []
    telling: list[str] = []
    for place, cell in enumerate(cells):
        if place in found.places.values():
            continue
        heading, word = as_text(cell), _own_key(cell)
        figures = any(readings(as_text(row.get(place))) for row in top)
        if not word:
            if figures and place > 0:
                unused.append(f"column {place + 1}, which has no heading")
            continue
        # Passing over a misspelt column would clear a different market without a word.
        swapped = [key for key in lacking if sorted(key) == sorted(word)]
        key = _resembles(heading)
        if close := swapped or difflib.get_close_matches(word, lacking, 1, 0.79):
            fields.fault(
                heading, f"is not a column here. Did you mean `{close[0]}`? If not, rename it."
            )
        elif key in ("min", "max") and key not in known_limits and figures:
            fields.fault(
                heading,
                f"looks like a limit, and no column is read as `{key}`. Use "
                f"{choices.column(key, heading)} to read it, or "
                f"{choices.column(key, '')} if there is none.",
            )
        elif key or _OTHER_LIMIT.search(" ".join(words(heading))):
            telling.append(heading)
        else:
            unused.append(heading)
    if telling:
        text = f"these look like limits or costs, and are not used: {', '.join(telling)}"
        notes.append(warning("unused-column", text))
    if unused:
        notes.append(Note("unused-column", f"columns not used: {', '.join(unused)}"))
    return notes


def _known_limits(found: Headings, chosen: Mapping[str, Cell]) -> set[str]:
    """Return those of `min` and `max` that a column gives, or of which the user has spoken."""
    if "fixed" in found:
        return {"min", "max"}
    known = {key for key in ("min", "max") if key in found or key in chosen}
    if "min_share" in found or "min_share" in chosen:
        known.add("min")
    return known


def _resembles(heading: str) -> str | None:
    said = " ".join(words(heading))
    if _LOOKS_LIKE["n"].search(said):
        return "n"
    if _OTHER_MEASURE.search(said) or re.match("p nom (min|extendable|mod)", said):
        return None
    return next((key for key in ("min", "max") if _LOOKS_LIKE[key].search(said)), None)


def cost_columns(found: Headings) -> list[str]:
    """Return the headings that are not used, and look like a cost."""
    free = (c for k, c in enumerate(found.header.cells) if k not in found.places.values())
    return [as_text(cell) for cell in free if _resembles(as_text(cell)) == "n"]


def _check_units(fields: Fields, found: Headings, market: str) -> list[Note]:
    keys = [key for key in (*NUMBERS, "price", "fixed") if key in found.places]
    units = (_ENERGY.search(as_text(found.header.cells[found.places[key]])) for key in keys)
    sizes = sorted({unit[1].upper().replace("K", "k") for unit in units if unit})
    if len(sizes) > 1:
        mixed = " and ".join(f"{size}Wh" for size in sorted(sizes, key=str.upper))
        fields.fault(None, f"its headings mix {mixed}, and nothing is converted. Use one of them.")
    elif market != "MWh":
        # Other tools count in MW where their headings name no unit.
        if not sizes and any(map(found.is_foreign, keys)):
            sizes = ["M"]
        if sizes not in ([], [market[0]]):
            text = f"the list is not in {market}, but is read so. Convert its figures"
            return [warning("other-unit", text)]
    elif sizes not in ([], ["M"]):
        return [warning("other-unit", f"nothing is converted, so read MWh as {sizes[0]}Wh")]
    return []
