"""The ETC's SQLite ledger. An auction is one transaction: all of it is stored, or none.

schema, database         its tables, and the file
history, rows            the queries, and what they return
tail                     its end, for a live page
recovery, kept_awards    after a restore: taking awards back, and rebuilding auctions from them
memo                     what the ETC notes to itself in a blind award, for such a restore

`Ledger` adds the writing to `History`. No SQL stands outside this package.
"""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path

from etc_server.auction import Conclusion
from etc_server.ledger.database import LEDGER_FILE as LEDGER_FILE
from etc_server.ledger.database import LedgerError as LedgerError
from etc_server.ledger.history import History
from etc_server.ledger.rows import StoredAward
from protocol.keys import Card
from protocol.results import AuctionResult, MarketResult, Trade
from protocol.terms import MICRO


class Ledger(History):
    """The ledger as the ETC holds it, for writing as well as reading."""

    def store(
        self, results: list[AuctionResult], conclusion: Conclusion, awards: Mapping[str, bytes]
    ) -> None:
        """Store an auction: each period's result, the signed awards and consents, and its trace."""
        with self._transaction():
            for result, settled in zip(results, conclusion.markets, strict=True):
                self._store_period(result, [each.payments for each in settled])
            last, consents = results[-1].period, conclusion.consents
            self._insert("awards", ((n, last, raw, consents.get(n)) for n, raw in awards.items()))
            for table, rows in conclusion.trace.items():
                self._insert(table, rows)
            if conclusion.suspects is not None:
                self.db.execute("DELETE FROM suspects")
                self._insert("suspects", ((name,) for name in conclusion.suspects))

    def store_skipped(self, results: Iterable[AuctionResult], cause: str) -> None:
        """Store periods of a live market that began before they could be settled."""
        with self._transaction():
            for result in results:
                self._store_period(result, [])
                self._insert("skipped", [(result.period, cause)])

    def forget_skipped(self) -> None:
        """Remove the skipped periods at its end. If it is an old copy, they may have awards."""
        with self._transaction():
            last = self.last_final_period()
            for table in ("auctions", "retailer", "skipped"):
                self.db.execute(f"DELETE FROM {table} WHERE period > ?", (last,))

    def store_awards(self, awards: Iterable[StoredAward]) -> None:
        """Store signed awards without results or consents, as a made-up market has them."""
        with self._transaction():
            self._insert("awards", ((*award, None) for award in awards))

    def suspects(self) -> frozenset[str]:
        """Return the agents that were found faulty, and have not been in a sound auction since."""
        return frozenset(name for (name,) in self.db.execute("SELECT name FROM suspects"))

    def _store_period(self, result: AuctionResult, payments: list[list[int]]) -> None:
        head = result.period, result.rounds, result.seconds, json.dumps(result.absent), result.start
        advice = [vars(each) for each in result.advice]
        optional = [json.dumps(each) if each else None for each in (result.left_out, advice)]
        self._insert("auctions", [(*head, result.first_period, *optional)])
        if result.emissions:
            self._insert("emissions", [(result.period, *vars(result.emissions).values())])
        to_retailer = 0
        if result.retailer:
            *tariff, payment = vars(result.retailer).values()
            to_retailer = round(payment * MICRO)
            self._insert("retailer", [(result.period, *tariff, _fit(to_retailer))])
        for market, amounts in zip(result.markets, payments, strict=True):
            own = to_retailer if market.carrier == "power" else 0
            self._store_market(result.period, market, amounts, own)
            self._store_network(result.period, market)

    def _store_market(
        self, period: int, market: MarketResult, payments: list[int], to_retailer: int
    ) -> None:
        """Store a market and its trades. Its budget follows from the payments, if it has any."""
        key = period, market.carrier
        paid = list(zip(market.trades, payments, strict=True))
        if paid:
            budget = sum(amount if trade.role == "la" else -amount for trade, amount in paid)
            budget -= to_retailer
        else:
            budget = round(market.budget * MICRO)
        figures = market.status, market.price, market.volume, _fit(budget)
        texts = json.dumps(market.notes), json.dumps(market.residuals)
        self._insert("markets", [(*key, *figures, *texts)])
        self._insert("trades", ((*key, *_trade_row(trade, amount)) for trade, amount in paid))

    def _store_network(self, period: int, market: MarketResult) -> None:
        prefix = "heat_" if market.carrier == "heat" else ""
        self._insert(f"{prefix}nodes", ((period, *pair) for pair in market.nodes.items()))
        self._insert(f"{prefix}zones", ((period, *pair) for pair in market.zones.items()))
        self._insert(f"{prefix}lines", ((period, *vars(line).values()) for line in market.lines))
        self._insert("voltages", ((period, *pair) for pair in market.voltages.items()))

    def admit(self, cards: list[Card], period: int) -> list[tuple[int, int, int]]:
        """Note new cards as admitted from a period on.

        Return for each card the first period of its name, that of the card itself, and its intake.
        """
        if not cards:
            return []
        names = dict(self.db.execute("SELECT name, period FROM admissions"))
        known = {row[0]: row for row in self.db.execute("SELECT * FROM cards")}
        carded, intake = {row[1] for row in known.values()}, len(known)
        new_names = {card.name: period for card in cards if card.name not in names}
        names |= new_names
        # A ledger of format 2 knows only names, and its first card for each is as old as the name.
        new = {}
        for card in cards:
            fingerprint = card.fingerprint
            if fingerprint not in known:
                since = period if card.name in carded else names[card.name]
                new[fingerprint] = fingerprint, card.name, since, intake
        if new:
            with self._transaction():
                self._insert("admissions", new_names.items())
                self._insert("cards", new.values())
        known |= new
        return [(names[card.name], *known[card.fingerprint][2:]) for card in cards]

    def store_farewells(self, names: Iterable[str], period: int) -> None:
        """Note that these agents have confirmed their accounts up to a period."""
        with self._transaction():
            self.db.executemany(
                "REPLACE INTO farewells VALUES (?, ?)", ((n, period) for n in names)
            )

    def farewells(self, period: int) -> set[str]:
        """Return those who have confirmed that their accounts are complete up to a period."""
        rows = self.db.execute("SELECT name FROM farewells WHERE period >= ?", (period,))
        return {name for (name,) in rows}

    def write_off(self, names: Iterable[str]) -> None:
        """Give up whatever awards these agents hold after their last one here."""
        rows = [(name, self.last_award(name)) for name in names]
        with self._transaction():
            self.db.executemany("REPLACE INTO losses VALUES (?, ?)", rows)

    def is_written_off(self, name: str) -> bool:
        """Say whether an agent's awards after its last one here were given up."""
        query = "SELECT count(*) FROM losses WHERE name = ? AND after = ?"
        return bool(self._one(query, name, self.last_award(name)))

    def copy_to(self, path: Path) -> None:
        """Write one moment of the ledger to a single file, which is marked as a backup."""
        try:
            with closing(sqlite3.connect(path)) as copy:
                self.db.backup(copy)
        except sqlite3.Error as error:
            raise self.failure(error) from None
        with closing(Ledger(path)) as ledger:
            ledger.set_doubt("the ledger is a backup")


def read_ledger(folder: Path) -> closing[Ledger]:
    """Open the ledger in an ETC's folder, for reading in a `with` block."""
    return closing(Ledger(folder / LEDGER_FILE, read_only=True))


def _trade_row(trade: Trade, millionths: int) -> tuple[object, ...]:
    figures = trade.quantity, trade.weight, trade.bid, trade.unit_price, trade.fee
    return trade.name, trade.role, *figures, _fit(millionths), trade.node


def _fit(millionths: int) -> int | float:
    """SQLite's integers end at 9.2e12 in money. Past that, only the signed award is exact."""
    return millionths if abs(millionths) < 2**63 else float(millionths)
