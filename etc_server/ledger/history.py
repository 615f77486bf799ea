"""Reading settled auctions back from the ledger."""

import json
import sqlite3
from collections.abc import Iterator
from typing import Any

from dadp_io.errors import InputError
from etc_server.ledger.database import Database
from protocol.results import Advice, AuctionResult, LineResult, MarketResult, Trade
from protocol.terms import MICRO, Carrier


class History(Database):
    def last_period(self) -> int:
        return int(self._one("SELECT coalesce(max(period), 0) FROM auctions"))

    def last_prices(self) -> dict[Carrier, float]:
        query = "SELECT carrier, price FROM markets WHERE period = ? AND price IS NOT NULL"
        return dict(self.db.execute(query, (self.last_period(),)).fetchall())

    def last_award(self, name: str) -> int:
        return int(self._one("SELECT coalesce(max(period), 0) FROM awards WHERE name = ?", name))

    def awards_after(self, name: str, period: int, most: int) -> list[bytes]:
        query = "SELECT award FROM awards WHERE name = ? AND period > ? ORDER BY period LIMIT ?"
        return [award for (award,) in self.db.execute(query, (name, period, most))]

    def unconverged(self) -> list[int]:
        query = "SELECT DISTINCT period FROM markets WHERE status = 'not_converged'"
        return [period for (period,) in self.db.execute(query)]

    def short_sides(self, most: int) -> dict[tuple[int, str, str], list[str]]:
        """By period, carrier and role, the names on each side that had at most so many."""
        rows = self.db.execute(
            "SELECT period, carrier, role, json_group_array(name) FROM trades "
            "GROUP BY period, carrier, role HAVING count(*) <= ?",
            (most,),
        )
        return {(period, carrier, role): json.loads(names) for period, carrier, role, names in rows}

    def results(self, after: int = 0) -> Iterator[AuctionResult]:
        try:
            rows = self.db.execute("SELECT * FROM auctions WHERE period > ?", (after,))
            for period, rounds, seconds, absent, *rest in rows:
                markets = list(self._markets(period))
                start, first, left_out, advice = (*rest, None, None, None)[:4]  # by its format
                head = period, rounds, seconds, json.loads(absent), markets, start, first or 0
                advised = [Advice(**each) for each in json.loads(advice or "[]")]
                yield AuctionResult(*head, json.loads(left_out or "{}"), advised)
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise InputError(f"{self.path}: the ledger is damaged ({error}). Restore it.") from None

    def _markets(self, period: int) -> Iterator[MarketResult]:
        query = "SELECT * FROM markets WHERE period = ? ORDER BY rowid"
        for _, carrier, status, price, volume, budget, *texts in self.db.execute(query, (period,)):
            rows = self.db.execute(
                "SELECT * FROM trades WHERE period = ? AND carrier = ? ORDER BY rowid",
                (period, carrier),
            )
            trades = [Trade(*(*row[2:9], row[9] / MICRO, *row[10:])) for row in rows]
            notes, residuals = map(json.loads, texts)
            network = self._network(period) if carrier == "power" and self.format > 1 else {}
            yield MarketResult(
                carrier, status, price, volume, budget / MICRO, notes, residuals, trades, **network
            )

    def _network(self, period: int) -> dict[str, Any]:
        """The fields of a market that have a table of their name."""

        def rows(table: str) -> list[Any]:
            query = f"SELECT * FROM {table} WHERE period = ? ORDER BY rowid"
            return [row[1:] for row in self.db.execute(query, (period,))]

        by_name = ("nodes", "voltages", "zones") if self.format > 2 else ("nodes",)
        lines = [LineResult(*row) for row in rows("lines")]
        return {"lines": lines, **{table: dict(rows(table)) for table in by_name}}

    def iterations(self, period: int) -> list[dict[str, Any]]:
        """Those of the blind auction that begins with a period, through all its attempts."""
        names = "attempt", "iteration", "gap", "balance_residual", "price_residual"
        query = f"SELECT {', '.join(names)} FROM iterations WHERE period = ?"
        rows = self.db.execute(query, (period,)) if self.format > 1 else ()
        return [dict(zip(names, row, strict=True)) for row in rows]

    def trace(self, period: int) -> list[dict[str, Any]]:
        """A period's rounds, without the weights."""
        rows = self.db.execute("SELECT * FROM trace WHERE period = ? ORDER BY round", (period,))
        names = [column[0] for column in rows.description][2:-1]
        return [dict(zip(names, row[2:-1], strict=True)) for row in rows]
