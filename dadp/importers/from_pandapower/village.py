"""A grid as a local market: an agent at each bus, and a retailer, as agents or as a tariff."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any

import numpy as np

from dadp.importers.from_pandapower.branches import number
from dadp.importers.from_pandapower.dispatch import FEEDING, set_point, units_of
from dadp.importers.from_pandapower.grid import Grid
from dadp.importers.imported import Table, by_period, library, stated
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.fields import Fields, read_moment
from protocol.terms import Role

PRICES = "retail_price", "feed_in_price"
KW = 1000.0
DIGITS = 9
"""Of a kWh. It spares the file the noise of binary fractions."""


class Profiles:
    """SimBench's factors for the chosen days. Without a day, one hour at the grid's own figures."""

    def __init__(self, grid: Grid, fields: Fields) -> None:
        self.source, self.hours, self.periods = grid.source, 1.0, 1
        self.tables: list[Any] = []
        first, days = read_moment(fields, "day"), fields.whole("days", 1, 1, 366)
        if "days" in fields and "day" not in fields:
            fields.fault("days", "counts from a first day. Give `day` too.")
        fields.check()
        if first:
            self._choose(grid.net.get("profiles") or {}, first.date(), days)

    def _choose(self, tables: dict[str, Any], first: date, days: int) -> None:
        timed = [table for table in tables.values() if len(table) > 1 and "time" in table]
        if not timed:
            raise InputError(
                f"{self.source}: it has no SimBench profiles, so it has no days. Name a SimBench "
                "grid by its code, such as 1-LV-rural1--2-sw, or leave the day out."
            )
        pandas = library("pandas", "pandapower", self.source)
        times = pandas.to_datetime(timed[0]["time"], format="%d.%m.%Y %H:%M", errors="coerce")
        if times.isna().any() or len({len(table) for table in timed}) > 1:
            raise InputError(
                f"{self.source}: its profiles need the same times, written like 25.07.2016 00:15."
            )
        dates, last = times.dt.date, first + timedelta(days - 1)
        if first < dates.min() or last > dates.max():
            raise InputError(
                f"{self.source}: its profiles run from {dates.min()} to {dates.max()}. Choose days "
                "within those."
            )
        chosen = ((dates >= first) & (dates <= last)).to_numpy()
        self.hours = float(times.diff().median().total_seconds() / 3600)
        self.periods, self.tables = int(chosen.sum()), [table[chosen] for table in timed]

    def factors(self, name: str, row: dict[str, Any], power: str = "p") -> Array:
        """Return a unit's factor in each period, for its active power or with "q" its reactive."""
        if not self.tables or not isinstance(profile := row.get("profile"), str):
            return np.ones(self.periods)
        for table in self.tables:
            for column in (f"{profile}_{power}load", f"{profile}_pload", profile):
                if column in table:
                    return np.asarray(table[column], float)
        raise InputError(f"{self.source}, {name}: its profile {profile!r:.60} is missing. Add it.")


def village_agents(grid: Grid, profiles: Profiles, fields: Fields) -> Iterator[tuple[Role, Table]]:
    """Yield the retailer's agents, if it has any, and a household for each bus in use.

    Loads are fixed, plants cost nothing and may be curtailed, and stores trade freely.
    """
    prices = _prices(fields)
    needs: dict[str, Array] = defaultdict(lambda: np.zeros(profiles.periods))
    offers: dict[str, Array] = defaultdict(lambda: np.zeros(profiles.periods))
    stores: dict[str, list[tuple[str, Table]]] = defaultdict(list)
    for table, index, row in units_of(grid):
        name, bus = f"{table} {index}", str(row["bus"])
        if table == "storage":
            stores[bus].append((name, _battery(grid.source, name, row)))
        elif name not in grid.slacks:
            power = set_point(grid, table, index, row) * profiles.factors(name, row)
            energy = power * KW * profiles.hours
            if table in FEEDING:
                offers[bus] += np.maximum(energy, 0)
                needs[bus] += np.maximum(-energy, 0)
            else:
                needs[bus] += energy
    peaks = [abs(series[bus]).max() for series in (needs, offers) for bus in needs]
    most = sum(peaks)
    most += sum(store["power"] for own in stores.values() for _, store in own) * profiles.hours
    most = float(np.ceil(2 * most))  # beyond all that the village can take or give
    if prices:
        yield from _retailers(grid, prices[0], prices[1], most)
    for bus in grid.buses:
        keys = _household(needs[bus].round(DIGITS), offers[bus].round(DIGITS))
        if stores[bus]:
            keys["battery"] = stores[bus][0][1]
        if keys:
            yield "la", {"name": f"bus {bus}", "node": bus} | keys
        for name, battery in stores[bus][1:]:
            yield "la", {"name": name, "node": bus, "battery": battery}


def _retailers(grid: Grid, retail: Any, feed_in: Any, most: float) -> Iterator[tuple[Role, Table]]:
    """Yield a seller and a buyer at each grid connection."""
    for name, row in grid.slacks.items():
        at, node = f" at {name}" if len(grid.slacks) > 1 else "", str(row["bus"])
        yield "esp", {"name": f"retailer{at}", "node": node, "power": {"n": retail, "max": most}}
        yield "la", {"name": f"feed-in{at}", "node": node, "power": {"alpha": feed_in, "max": most}}


def _prices(fields: Fields) -> tuple[Any, ...]:
    """Return the prices of the retailer's agents, of which a market with a tariff has none.

    A list or a series is checked with the agents' other keys.
    """
    if "retailer" in fields:
        for key in (key for key in PRICES if key in fields):
            fields.fault(key, "makes agents of the retailer, and `retailer` a tariff. Keep one.")
        fields.check()
        return ()
    for key in (key for key in PRICES if key not in fields):
        fields.fault(key, f"is missing. Give it for a kWh, as with --{key.replace('_', '-')} 0.1.")
    retail, feed_in = (fields.table.get(key) for key in PRICES)
    if isinstance(retail, int | float) and isinstance(feed_in, int | float) and feed_in > retail:
        fields.fault("feed_in_price", "is above `retail_price`. Swap them, or lower it.")
    fields.check()
    return retail, feed_in


def _household(need: Array, offer: Array) -> Table:
    """A load below 0 is fed in, and cannot be curtailed."""
    drawn, forced, keys = np.maximum(need, 0), np.maximum(-need, 0), {}
    if drawn.any():
        keys["power"] = {"min": by_period(drawn), "max": by_period(drawn)}
    if (offer + forced).any():
        keys["generation"] = {"n": 0.0} | stated(min=forced, max=offer + forced)
    return keys


def _battery(source: str, name: str, row: dict[str, Any]) -> Table:
    if not (capacity := number(row, "max_e_mwh", 0.0) * KW) > 0:
        raise InputError(f"{source}, {name}: `max_e_mwh` is not above 0. Give its capacity.")
    limits = (abs(number(row, column, 0.0)) for column in ("p_mw", "min_p_mw", "max_p_mw"))
    least = number(row, "min_e_mwh", 0.0) * KW
    # SimBench writes this one as a share, whatever its name says.
    efficiency = number(row, "efficiency_percent", 1.0)
    if efficiency > 1:
        efficiency /= 100
    daily_loss = number(row, "self-discharge_percent_per_day", 0.0) / 100
    battery = {
        "capacity": capacity,
        "power": (number(row, "sn_mva", 0.0) or max(limits)) * KW,
        "charge_efficiency": efficiency,
        "discharge_efficiency": efficiency,
        "start": max(capacity * number(row, "soc_percent", 0.0) / 100, least),
        "min_level": least,
        "loss": 1 - (1 - daily_loss) ** (1 / 24),
    }
    return {key: round(x, DIGITS) for key, x in battery.items() if x or key == "power"}
