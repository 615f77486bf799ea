"""Reading settled auctions back from the ledger."""

import json
import sqlite3
from collections.abc import Iterator
from typing import Any, TypeVar, cast

from dadp_io.errors import InputError
from etc_server.ledger.database import Database
from etc_server.ledger.rows import IterationRow, StoredAward, TraceRow
from protocol.results import (
    UNSOLVABLE,
    Advice,
    AuctionResult,
    EmissionResult,
    LineResult,
    MarketResult,
    RetailResult,
    Trade,
)
from protocol.terms import MICRO, Carrier, Role

_Row = TypeVar("_Row", IterationRow, TraceRow)


class History(Database):
    """The queries of a ledger, of whichever format it has."""

    def last_period(self) -> int:
        """Return the last period that is settled or skipped, or 0."""
        return int(self._one("SELECT coalesce(max(period), 0) FROM auctions"))

    def last_final_period(self) -> int:
        """Return the last period that is not skipped. No restore changes any up to it."""
        query = (
            "SELECT period FROM auctions WHERE period NOT IN (SELECT period FROM skipped) "
            "ORDER BY period DESC LIMIT 1"
        )
        return next((int(period) for (period,) in self.db.execute(query)), 0)

    def last_prices(self) -> dict[Carrier, float]:
        """Return the last period's price of each carrier that had one."""
        query = "SELECT carrier, price FROM markets WHERE period = ? AND price IS NOT NULL"
        return dict(self.db.execute(query, (self.last_period(),)).fetchall())

    def last_award(self, name: str) -> int:
        """Return the period with which an agent's last award ends, or 0."""
        return int(self._one("SELECT coalesce(max(period), 0) FROM awards WHERE name = ?", name))

    def awards_after(self, name: str, period: int, most: int) -> list[bytes]:
        """Return up to so many of an agent's signed awards after a period, oldest first."""
        query = "SELECT award FROM awards WHERE name = ? AND period > ? ORDER BY period LIMIT ?"
        return [award for (award,) in self.db.execute(query, (name, period, most))]

    def unconverged(self) -> list[int]:
        """Return the periods that were not solved, or only by leaving out an agent."""
        query = (
            "SELECT period FROM markets WHERE status = 'not_converged' UNION SELECT period "
            f"FROM auctions, json_each({self._since(3, 'left_out')}) WHERE instr(value, ?) = 1"
        )
        return [period for (period,) in self.db.execute(query, (UNSOLVABLE,))]

    def short_sides(self, most: int) -> dict[tuple[int, str, str], list[str]]:
        """Return the names on each side that had at most so many, by period, carrier and role."""
        rows = self.db.execute(
            "SELECT period, carrier, role, json_group_array(name) FROM trades "
            "GROUP BY period, carrier, role HAVING count(*) <= ?",
            (most,),
        )
        return {(period, carrier, role): json.loads(names) for period, carrier, role, names in rows}

    def hold_still(self) -> None:
        """Make all later queries see the ledger as the next one does, while the ETC writes on."""
        self.db.execute("BEGIN")

    def awards(self) -> Iterator[StoredAward]:
        """Yield everyone's awards, in the order of their periods."""
        rows = self.db.execute("SELECT name, period, award FROM awards ORDER BY period")
        return map(StoredAward._make, rows)

    def awarded_names(self) -> set[str]:
        """Return the agents that have any award, whether or not they are still admitted."""
        return {name for (name,) in self.db.execute("SELECT DISTINCT name FROM awards")}

    def award_periods(self, name: str) -> set[int]:
        """Return the last period of each of an agent's awards."""
        rows = self.db.execute("SELECT period FROM awards WHERE name = ?", (name,))
        return {period for (period,) in rows}

    def traded_as(self, name: str) -> Role | None:
        """Return the role in an agent's trades. With sealed awards the ledger has none."""
        rows = self.db.execute("SELECT role FROM trades WHERE name = ? LIMIT 1", (name,))
        return next((role for (role,) in rows), None)

    def first_stray_trade(self) -> int | None:
        """Return the first period with trades that belong to no market, which is damage."""
        period: int | None = self._one(
            "SELECT min(period) FROM trades WHERE (period, carrier) NOT IN "
            "(SELECT period, carrier FROM markets JOIN auctions USING (period))"
        )
        return period

    def results(self, after: int = 0) -> Iterator[AuctionResult]:
        """Yield the result of each period after this one."""
        cause = "(SELECT cause FROM skipped WHERE skipped.period = auctions.period)"
        query = (
            f"SELECT period, rounds, seconds, absent, start, {self._since(2, 'first_period')}, "
            f"{self._since(3, 'left_out')}, {self._since(3, 'advice')}, "
            f"{self._since(4, cause)} FROM auctions WHERE period > ?"
        )
        try:
            for *row, skip_cause in self.db.execute(query, (after,)):
                period, rounds, seconds, absent, start, first_period, left_out, advice = row
                yield AuctionResult(
                    period,
                    rounds,
                    seconds,
                    json.loads(absent),
                    list(self._markets(period)),
                    start,
                    first_period or 0,
                    json.loads(left_out or "{}"),
                    [Advice(**each) for each in json.loads(advice or "[]")],
                    self._retailer(period),
                    bool(skip_cause),
                    skip_cause or "",
                    self._emissions(period),
                )
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise InputError(f"{self.path}: the ledger is damaged ({error}). Restore it.") from None

    def retailer_results(self, periods: range) -> dict[int, RetailResult]:
        """Return the retailer's part in each of these periods, if the market has a tariff."""
        return {period: found for period in periods if (found := self._retailer(period))}

    def power_prices(self, periods: range, by_place: bool) -> Iterator[tuple[int, str, float]]:
        """Yield each period, node or zone, and price. Without lines, the place has no name."""
        selections = ["period, '', price FROM markets WHERE carrier = 'power' AND"]
        if by_place:
            tables = [
                table for table, since in (("nodes", 2), ("zones", 3)) if self.format >= since
            ]
            selections = [f"* FROM {table} WHERE" for table in tables]
        for selection in selections:
            query = f"SELECT {selection} price IS NOT NULL AND period BETWEEN ? AND ?"
            yield from self.db.execute(query, (periods[0], periods[-1]))

    def _retailer(self, period: int) -> RetailResult | None:
        query = "SELECT * FROM retailer WHERE period = ?"
        if self.format < 4 or not (row := self.db.execute(query, (period,)).fetchone()):
            return None
        _, price, feed_in, repeated, node_price, quantity, payment = row
        return RetailResult(price, feed_in, bool(repeated), node_price, quantity, payment / MICRO)

    def _emissions(self, period: int) -> EmissionResult | None:
        query = "SELECT cap, total, price FROM emissions WHERE period = ?"
        row = self.db.execute(query, (period,)).fetchone() if self.format > 3 else None
        return EmissionResult(*row) if row else None

    def _since(self, format_: int, column: str) -> str:
        """Return a column that came with this format, or NULL for an older ledger."""
        return column if self.format >= format_ else "NULL"

    def _markets(self, period: int) -> Iterator[MarketResult]:
        rows = self.db.execute(
            "SELECT carrier, status, price, volume, budget_micro, notes, residuals FROM markets "
            "WHERE period = ? ORDER BY rowid",
            (period,),
        )
        for carrier, status, price, volume, budget, notes, residuals in rows:
            yield MarketResult(
                carrier,
                status,
                price,
                volume,
                budget / MICRO,
                json.loads(notes),
                json.loads(residuals),
                self._trades(period, carrier),
                **self._network(period, carrier),
            )

    def _trades(self, period: int, carrier: Carrier) -> list[Trade]:
        rows = self.db.execute(
            "SELECT name, role, quantity, weight, bid, unit_price, fee, payment_micro, "
            f"{self._since(2, 'node')} FROM trades WHERE period = ? AND carrier = ? ORDER BY rowid",
            (period, carrier),
        )
        return [
            Trade(name, role, quantity, weight, bid, unit_price, fee, payment / MICRO, node)
            for name, role, quantity, weight, bid, unit_price, fee, payment, node in rows
        ]

    def _network(self, period: int, carrier: Carrier) -> dict[str, Any]:
        """Return the fields of a market that have a table of their name, with `heat_` for heat."""
        if self.format < (2 if carrier == "power" else 4):
            return {}
        prefix = "heat_" if carrier == "heat" else ""

        def rows(table: str) -> list[Any]:
            query = f"SELECT * FROM {prefix}{table} WHERE period = ? ORDER BY rowid"
            return [row[1:] for row in self.db.execute(query, (period,))]

        by_name = ["nodes", "zones"] if self.format > 2 else ["nodes"]
        if self.format > 2 and carrier == "power":
            by_name.append("voltages")
        lines = [LineResult(*row) for row in rows("lines")]
        return {"lines": lines, **{table: dict(rows(table)) for table in by_name}}

    def iterations(self, period: int) -> list[IterationRow]:
        """Return those of the blind auction that begins with a period, through all its attempts."""
        if self.format < 2:
            return []
        return self._rows(IterationRow, "iterations", period, "attempt, iteration")

    def trace(self, period: int) -> list[TraceRow]:
        """Return a period's rounds, without the weights."""
        return self._rows(TraceRow, "trace", period, "round")

    def rounds(self) -> list[dict[str, Any]]:
        """Return every auction's rounds, or its iterations if it was blind, with all their columns.

        A round's `weights` and its book's `names` are left as JSON, which takes less room.
        """
        later = "target_residual", "stage", "side", "atc", "weighting", "admm"
        books = {row[:3]: row[3] for row in self.db.execute("SELECT * FROM books")}
        rows = []
        for table in ("trace", "iterations") if self.format > 1 else ("trace",):
            found = self.db.execute(f"SELECT * FROM {table} ORDER BY period, rowid")
            columns = [column for column, *_ in found.description]
            for values in found:
                row: dict[str, Any] = dict(zip(columns, values, strict=True))
                if table == "trace":
                    row |= {column: row.get(column) for column in later}
                    row["names"] = books[row["period"], row["attempt"], row["carrier"]]
                rows.append(row)
        return rows

    def _rows(self, kind: type[_Row], table: str, period: int, order: str) -> list[_Row]:
        names = list(kind.__annotations__)
        query = f"SELECT {', '.join(names)} FROM {table} WHERE period = ? ORDER BY {order}"
        rows = self.db.execute(query, (period,))
        return [cast(_Row, dict(zip(names, row, strict=True))) for row in rows]
