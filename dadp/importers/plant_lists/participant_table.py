"""Participants as a table, of our own form or a list of plants: CSV, TSV or xlsx."""

import difflib
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from agents.inputs.entry import COEFFICIENTS
from dadp.importers.owners import BY_BUS, NO_OWNERS
from dadp.importers.plant_lists.fuel_costs import NoPrice, fuel_curve, prices_used
from dadp.importers.plant_lists.table_headings import (
    FUEL_KEYS,
    NUMBERS,
    TEXTS,
    Choices,
    Headings,
    check_headings,
    cost_columns,
    has_any_header,
    has_own_header,
    read_headings,
    read_owners,
)
from dadp_io.errors import InputError
from dadp_io.fields import Fields, number_fault
from dadp_io.notes import Note, warning
from dadp_io.tables.cells import (
    DECIMALS,
    UNKNOWN,
    Cell,
    Numbers,
    Row,
    Uncalculated,
    as_text,
    plain,
    readings,
    without_unit,
)
from dadp_io.tables.sheets import TOTALS, Dialect, Sheet, filled_rows, read_sheet, realigned
from deploy.scenario.assembly import Listed
from protocol.terms import MAX_AGENTS, Role

ROLE_NAMES: dict[str, Role] = {"la": "la", "buyer": "la", "esp": "esp", "seller": "esp"}
_CARRIERS = dict.fromkeys(("", "power", "electricity", "ac", "dc"), "power") | {"heat": "heat"}
_FUEL = re.compile(
    "gas|coal|lignite|oil|diesel|nuclear|uranium|wind|solar|pv|hydro|ror|water|bio|waste|peat|wood"
    "|[oc]cgt|geothermal|battery"
)
_WHOLE_ROW = re.compile(r"[,;\t|] *(la|esp) *[,;\t|]", re.IGNORECASE)
_BLANKS = {"", "-", "–", "—"}
_SWITCHES = {
    "": True,
    "true": True,
    "1": True,
    "yes": True,
    "false": False,
    "0": False,
    "no": False,
}


def read_table(
    path: Path,
    dialect: Dialect,
    faults: list[str],
    notes: list[str],
    hours: float = 1.0,
    as_keys: bool = False,
    unit: str = "MWh",
) -> list[Listed]:
    """Return the agents in a table, and add to `faults` and `notes`.

    `hours` is the length of a period, for lists that count in MW, and `unit` the market's.

    `as_keys` says that the settings come from a scenario, which is how advice then names them.
    With `dialect.owners`, the entries that are to be merged have an `owner`.
    """
    choices = Choices(_checked(path, dialect), as_keys, bool(dialect.fuel_prices), unit)
    tests = has_own_header, lambda cells: has_any_header(cells, choices.columns)
    sheet = read_sheet(path, dialect, *tests)
    header = next((row for test in tests for row in sheet.head if test(row.cells)), None)
    if header is None:
        raise InputError(
            f"{path}: no row has the headings `name` and `role`. Start the table with: "
            f"name,role,alpha,beta,m,n,min,max. For another tool's list, name its "
            f"columns, as with {choices.column('name')}."
        )
    sheet, header = realigned(sheet, header)
    fields = Fields({}, f"{path}, line {header.line}", faults)
    before, headings = len(faults), read_headings(fields, header, choices)
    if "name" not in headings and len(faults) == before:
        fields.fault(None, f"no column is read as `name`. Use {choices.column('name')}.")
    if "role" not in headings and not dialect.role:
        fields.fault(None, "it has no `role` column. Add one, or pass --role esp or --role la.")
    if dialect.owners is not None:
        read_owners(fields, headings, dialect.owners)
    top = [row for row in sheet.head if row.line > header.line]
    remarks = check_headings(fields, headings, top, choices)
    if "name" not in headings or not ("role" in headings or dialect.role):
        fields.check()
    table = _Table(sheet, headings, dialect, choices, faults, hours)
    marks = {".": "decimal point", ",": "decimal comma"}
    listed = table.agents()
    how = ", ".join([sheet.how, *(marks[mark] for mark in sorted(table.numbers.marks))])
    notes += [Note("file-format", how).at(path.name), *remarks, *dict.fromkeys(table.notes)]
    return listed


def _checked(path: Path, dialect: Dialect) -> Mapping[str, Cell]:
    """Return the user's choice of columns, once the settings are seen to be sound."""
    settings = {key: value for key, value in vars(dialect).items() if value is not None}
    fields = Fields(settings, str(path))
    fields.choice("role", None, ROLE_NAMES)
    fields.choice("decimal", None, DECIMALS)
    fields.text("owners", None)
    for key in ("columns", "fuel_prices"):
        if not (inner := fields.inner(key)):
            continue
        for name, value in inner.table.items():
            is_heading = key == "columns" and isinstance(value, str)
            if not is_heading and (problem := number_fault(value, -1e12, 1e12)):
                fields.fault(f"{key}.{name}", problem)
    fields.check()
    return dialect.columns or {}


def _is_fixed(curve: dict[str, Any]) -> bool:
    return bool(curve.get("min", 0.0) == curve.get("max"))


class _Table:
    def __init__(
        self,
        sheet: Sheet,
        headings: Headings,
        dialect: Dialect,
        choices: Choices,
        faults: list[str],
        hours: float,
    ) -> None:
        self.choices, self.by_bus = choices, dialect.owners == BY_BUS
        self.sheet, self.headings, self.faults, self.hours = sheet, headings, faults, hours
        self.role = ROLE_NAMES.get(plain(dialect.role or ""))
        self.prices = {plain(fuel): price for fuel, price in (dialect.fuel_prices or {}).items()}
        self.notes: list[Note] = []
        """One that holds for many rows is repeated here."""
        self.keys = [key for key in (*headings.places, *headings.constants) if key not in TEXTS]
        self.foreign = any(map(headings.is_foreign, self.keys))
        by_carrier = bool(self.prices) and "carrier" in headings and "efficiency" in headings
        self.fuel_key = "carrier" if by_carrier and "fuel" not in headings else "fuel"
        self.from_fuel = self.fuel_key in headings or "fuel_price" in headings
        self.given_fuels, self.used_prices = list(dialect.fuel_prices or ()), set[str]()
        self.rows = list(self._participants())
        figures = (cells[key] for _, _, cells in self.rows for key in self.keys)
        self.numbers = Numbers(figures, sheet.separator, dialect.decimal)

    def _participants(self) -> Iterator[tuple[int, Role, dict[str, Cell]]]:
        """Only the cells in use are kept, and a table of too many is refused before its end."""
        path, header, places = self.sheet.path, self.headings.header, self.headings.places
        names, width = set(), len(header.cells)
        for count, row in enumerate(filled_rows(self.sheet.after(header.line))):
            cells = {key: row.get(place) for key, place in places.items()}
            stated = cells.get("role", "")
            role = ROLE_NAMES.get(as_text(stated)) or ROLE_NAMES.get(plain(stated))
            text = "\0".join([cell for cell in row.cells if isinstance(cell, str)])
            if (role is None or "\n" in text) and _WHOLE_ROW.search(text):
                self._at(row.line).fault(
                    None, "a whole row lies inside one cell. Look at its quotes and separators."
                )
            elif role is None and self._is_remark(row, cells, under_header=not count):
                skipped = Note("skipped-row", "skipped, as it is no participant")
                self.notes.append(skipped.at(f"{path.name}, line {row.line}"))
            elif self.sheet.separator and any(extra != "" for extra in row.cells[width:]):
                self._at(row.line).fault(
                    None, "it has more cells than the header. Quote names and decimal commas."
                )
            elif "=" in text and (
                formulas := [c for c in cells.values() if type(c) is Uncalculated]
            ):
                self._at(row.line).fault(None, formulas[0].fault)
            elif role := role or (self.role if stated == "" else None):
                names.add((cells["name"], role))
                yield row.line, role, cells | self.headings.constants
            else:
                self._at(row.line).fault("role", f"is {as_text(stated)!r}. Write la or esp.")
            if len(names) > MAX_AGENTS or count >= 2 * MAX_AGENTS:
                raise InputError(f"{path}: the limit is {MAX_AGENTS:,} agents. Merge some.")

    def _at(self, line: int) -> Fields:
        return Fields({}, f"{self.sheet.path}, line {line}", self.faults)

    def _is_remark(self, row: Row, cells: dict[str, Cell], under_header: bool) -> bool:
        """Say whether it is a comment, a text, a total, a repeated header, or a row of units."""
        filled = [cell for cell in row.cells if cell != ""]
        if under_header and cells["name"] == "" and not any(readings(as_text(c)) for c in filled):
            return True
        first = as_text(filled[0])
        if len(filled) == 1 or first[0] == "#" or plain(first) in TOTALS:
            return True
        if "role" not in cells:
            return row.cells == self.headings.header.cells
        return plain(cells["role"]) == "role" and has_own_header(filled)

    def agents(self) -> list[Listed]:
        agents: dict[tuple[str, Role], Listed] = {}
        inactive = 0
        for line, role, cells in self.rows:
            fields, name = self._at(line), " ".join(as_text(cells["name"]).split())
            active = _SWITCHES.get(as_text(cells.get("active", "")).lower().removesuffix(".0"))
            if active is None:
                fields.fault(self.headings.label("active"), "is neither true nor false. Write one.")
            elif not active:
                inactive += 1
            if not active or not (carrier := self._carrier(fields, cells.get("carrier", ""))):
                continue
            where = f"{fields.where} ({name})"
            listed = agents.setdefault((name, role), Listed(role, where, {"name": name}))
            if name and carrier in listed.entry:
                fields.fault("name", f"{name} is a duplicate. Give each agent its own name.")
            elif (curve := self._curve(Fields(cells, where, self.faults), role)) is not None:
                listed.entry[carrier] = curve
                listed.entry.update(self._node_and_owner(cells, role, curve))
        if "owner" in self.headings and not any("owner" in each.entry for each in agents.values()):
            self.notes.append(NO_OWNERS)
        if inactive:
            self.notes.append(Note("inactive", f"{inactive} inactive units are left out"))
        self._warn_of_unused_prices()
        return [listed for listed in agents.values() if len(listed.entry) > 1]

    def _node_and_owner(
        self, cells: dict[str, Cell], role: Role, curve: dict[str, Any]
    ) -> dict[str, str]:
        """Return those of the two that a row gives. Of buyers, only a bus's fixed load merges."""
        keys = {"node": as_text(cells["node"])} if "node" in cells else {}
        owner = " ".join(as_text(cells.get("owner", "")).split())
        if owner and (role == "esp" or (self.by_bus and _is_fixed(curve))):
            keys["owner"] = owner
        return keys

    def _warn_of_unused_prices(self) -> None:
        if self.prices and not self.used_prices:
            fuels = ", ".join(self.given_fuels)
            text = f"fuel prices are not used, as no cost is worked out from fuel: {fuels}"
            self.notes.append(warning("unused-fuel-price", text))
        elif unused := [fuel for fuel in self.given_fuels if plain(fuel) not in self.used_prices]:
            text = f"no row uses the fuel price of {', '.join(unused)}. Check the spelling"
            self.notes.append(warning("unused-fuel-price", text))

    def _carrier(self, fields: Fields, cell: Cell) -> str | None:
        """Other tools put a plant's fuel under this heading."""
        word = plain(cell)
        if word in _CARRIERS:
            return _CARRIERS[word]
        misspelt = not _FUEL.search(word) and difflib.get_close_matches(word, _CARRIERS, 1, 0.7)
        may_be_heat = re.search("(?<!w)heat|boiler|wärme", word)
        if (self.foreign or _FUEL.search(word)) and not (misspelt or may_be_heat):
            self.notes.append(Note("read-as", "`carrier` names fuels, so those plants sell power"))
            return "power"
        fields.fault(
            "carrier",
            f"is {as_text(cell)!r}. Write power or heat, or give all rows one, as with "
            f"{self.choices.column('carrier', 'power')}.",
        )
        return None

    def _figures(self, fields: Fields, role: Role) -> dict[str, float]:
        cells, figures = fields.table, {}
        fixed = cells.get("min", "") == cells.get("max") != "" or cells.get("fixed", "") != ""
        has_cost = cells.get("n", "") not in _BLANKS
        for key in (key for key in self.keys if not (has_cost and key in FUEL_KEYS)):
            cell, label = cells[key], self.headings.label
            coefficient = key in NUMBERS[:4]
            applies = (key in COEFFICIENTS[role] and not fixed) if coefficient else key in NUMBERS
            if key in ("price", "fuel_price", "extra_cost"):
                applies = not fixed and (role == "esp" or key == "price")
            text = as_text(cell).lower()
            # Where a figure applies, "n/a" must not pass for a 0.
            if cell in _BLANKS or (text in UNKNOWN and not applies):
                continue
            try:
                value = math.inf if text in ("inf", "∞") else self.numbers.read(cell)
            except ValueError as error:
                fields.fault(label(key), str(error))
                continue
            if not coefficient or key in COEFFICIENTS[role]:
                figures[key] = value
            elif value and key not in self.headings.constants:
                advice = "Clear the cell, or correct the role."
                fields.fault(label(key), f"is not for an {role.upper()}. {advice}")
        return figures

    def _curve(self, fields: Fields, role: Role) -> dict[str, Any] | None:
        """Return a row's curve and limits, or None if it has a fault."""
        before = len(self.faults)
        figures = self._figures(fields, role)
        self._scale_to_periods(figures)
        has_capacity = "max" in figures or "fixed" in figures
        if role == "esp" and not has_capacity and len(self.faults) == before:
            self._no_capacity(fields)
        curve = self._stated_curve(figures)
        is_fixed = _is_fixed(curve)
        if curve.get("min") and not is_fixed:
            self._note_must_run(figures)
        burns = role == "esp" and self.from_fuel and not is_fixed and "efficiency" in figures
        lacks_cost = not curve.keys() & COEFFICIENTS[role] or (burns and "n" not in curve)
        if lacks_cost and len(self.faults) == before:
            curve |= self._cost(fields, role, figures, is_fixed)
        return curve if len(self.faults) == before else None

    def _scale_to_periods(self, figures: dict[str, float]) -> None:
        """Turn another tool's figures in MW into MWh in a period."""
        headings = self.headings
        for key in ("min", "max", "fixed"):
            if key not in figures or self.hours == 1:
                continue
            if headings.is_power(key):
                figures[key] *= self.hours
                text = f"`{headings.label(key)}` counts in MW, so it is scaled to periods"
                self.notes.append(Note("read-as", text))
            elif headings.says_power(key):
                text = (
                    f"`{key}` is headed as power, but is read as energy in a period. "
                    f"Multiply it by {self.hours:g}, and head it as energy"
                )
                self.notes.append(warning("other-unit", text))
        if "m" in figures and headings.is_foreign("m"):
            figures["m"] /= self.hours

    def _stated_curve(self, figures: dict[str, float]) -> dict[str, Any]:
        """Return the coefficients and limits that a row gives, directly or as shares of `max`."""
        curve: dict[str, Any] = {key: figures[key] for key in NUMBERS if key in figures}
        for key in ("min", "max"):
            share = figures.get(f"{key}_share")
            if share is not None and "max" in figures:
                curve[key] = share * figures["max"] if share else share  # 0 of no limit is 0
        if "fixed" in figures and curve:
            text = f"`{self.headings.label('fixed')}` is not used beside a curve"
            self.notes.append(warning("unused-column", text))
        elif "fixed" in figures:
            curve = dict.fromkeys(("min", "max"), figures["fixed"])
        return curve

    def _note_must_run(self, figures: dict[str, float]) -> None:
        """In another tool, a minimum may hold only while the plant is switched on."""
        if self.headings.is_foreign("min") or "min_share" in figures:
            key = "min_share" if "min_share" in figures else "min"
            text = (
                f"no plant is switched off, so each runs at `{self.headings.label(key)}` or more; "
                f"{self.choices.column(key, '')} lifts that"
            )
            self.notes.append(Note("must-run", text))

    def _no_capacity(self, fields: Fields) -> None:
        """Only our own form means "no limit" by an empty cell. Other lists mean "not known"."""
        headings, is_list = self.headings, "role" not in self.headings
        if "max" not in headings:
            if (self.foreign or is_list) and "max" not in self.choices.columns:
                text = (
                    "no column is read as a capacity, so the sellers are unlimited. Use "
                    f"{self.choices.column('max')}, or {self.choices.column('max', '')} if meant"
                )
                self.notes.append(warning("no-capacity", text))
            return
        heading = as_text(headings.header.cells[headings.places["max"]])
        ours = without_unit(heading) == "max"
        if headings.is_foreign("max") or (is_list and (self.foreign or not ours)):
            remedy = "Fill it in: 0 if the plant does not run, or inf if it has no limit."
            fields.fault(heading, f"is empty. {remedy}")
        elif is_list or self.foreign or not ours:
            self.notes.append(warning("no-capacity", f"sellers with no `{heading}` are unlimited"))

    def _cost(
        self, fields: Fields, role: Role, figures: dict[str, float], is_fixed: bool
    ) -> dict[str, Any]:
        """Return the cost or value of a row that states no marginal one."""
        has_column = "n" in self.headings or "m" in self.headings
        needs_no_fuel = has_column and (is_fixed or "price" in figures)
        if role == "esp" and self.from_fuel and not needs_no_fuel:
            return self._cost_from_fuel(fields, figures, has_column)
        if "price" in figures:
            return {COEFFICIENTS[role][0]: figures["price"]}
        if not is_fixed and not any(key in self.headings for key in (*COEFFICIENTS[role], "price")):
            key, likely = COEFFICIENTS[role][0], cost_columns(self.headings)
            self._at(self.headings.header.line).fault(
                None,
                f"no column is read as the {'cost' if role == 'esp' else 'value'} of an "
                f"{role.upper()}, so it has no curve. Use "
                f"{self.choices.column(key, *likely[:1])}, or a number in place of the heading.",
            )
        return {}

    def _cost_from_fuel(
        self, fields: Fields, figures: dict[str, float], has_column: bool
    ) -> dict[str, Any]:
        """`has_column` says that the table has a column of costs, in which this row is empty."""
        basis = "efficiency" if "efficiency" in self.headings else "heat rates"
        which = "empty costs" if has_column else "costs"
        text = f"{which} are worked out from fuel prices and {basis}"
        self.notes.append(Note("cost-from-fuel", text))
        if figures.get("emission_factor") and "co2" not in self.prices:
            advice = self.choices.fuel_price("co2")
            self.notes.append(warning("no-cost", f"emissions cost nothing without {advice}"))
        fuel = as_text(fields.table.get(self.fuel_key, ""))
        if has_column and not fuel and "fuel_price" not in figures:
            return {}
        self.used_prices |= prices_used(figures, fuel)
        try:
            return fuel_curve(figures, fuel, self.prices, figures.get("max"))
        except NoPrice as lack:
            advice = self.choices.fuel_price(str(lack))
            if "m" in figures:  # beside it an empty `n` is a valid 0
                text = f"{lack} plants with an empty cost run for nothing without {advice}"
                self.notes.append(warning("no-cost", text))
            else:
                text = f"the price of {lack} is not in the list. Give it with {advice}."
                self._at(self.headings.header.line).fault(None, text)
        except ValueError as error:
            fields.fault(None, str(error))
        return {}
