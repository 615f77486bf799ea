"""The `integrity` check of the accounts: ledger and statements must be what the ETC signed."""

import csv
import math
from collections.abc import Iterator, Mapping
from itertools import chain, groupby, zip_longest
from pathlib import Path
from typing import Any, Final

from agents.account import STATE_FILE, STATEMENT_FILE, Row, read_state
from agents.blind import plan as box
from dadp.audit.awards import Awards
from dadp.audit.findings import Finding, Severity
from dadp.audit.integrity import MOST, Integrity
from dadp_io.errors import InputError
from etc_server.ledger import LEDGER_FILE, Ledger, LedgerError, read_ledger
from protocol.bills import AnyAward, AnyLine, billed_lines, periods_of, read_award, retail_lines
from protocol.blind.messages import AnySchedule, ScheduleLine
from protocol.codec import WireError
from protocol.keys import Keys
from protocol.money import in_quanta
from protocol.results import AuctionResult, MarketResult, RetailResult
from protocol.terms import MICRO

_REMEDIES = {
    "ledger": "The signed awards are what counts. Restore the ledger from a backup.",
    STATE_FILE: "Move it away, and the agent fetches its signed awards from the ETC again.",
    STATEMENT_FILE: f"The agent makes it anew from {STATE_FILE} at its next start.",
}
_COLUMNS: Final = "period", "carrier", "quantity", "payment", "price", "status"
_RETAIL_FIELDS = "price", "feed_in", "node_price", "quantity", "repeated"
BALANCE = 1e-5
"""Of the volume, by which the awards of one side may differ from it."""
_Signed = Mapping[str, tuple[AnyAward, AnyLine]]
"""By name, each award with its line for one product."""


class Accounts:
    """Checks one party's ledger or account, after its log has been read."""

    def __init__(self, integrity: Integrity, awards: Awards, findings: list[Finding]) -> None:
        self.integrity, self.party = integrity, integrity.party
        self.awards, self.findings, self._reported = awards, findings, 0

    def _report(
        self, book: str, text: str, period: int | None = None, severity: Severity = "violation"
    ) -> None:
        if severity == "violation":
            self._reported += 1
        if self._reported <= MOST:
            name = self.party.name
            about = name, name, f"{name}'s {book}: {text}", _REMEDIES[book]
            self.findings.append(Finding("integrity", severity, *about, period=period))

    def _award(self, book: str, raw: Any, name: str, period: int) -> AnyAward | None:
        """Return the stored award, or report what is wrong with it and return None."""
        try:
            award = read_award(raw, "la")  # an award reads the same on either route
        except (WireError, TypeError):
            self._report(book, f"the award of {name} for period {period} is damaged", period)
            return None
        if (award.name, award.period) != (name, period):
            self._report(book, f"it has another award for {name}'s of period {period}", period)
        elif not self.awards.add(award, raw, self.integrity.etc, f"{self.party.name}'s {book}"):
            text = f"the award of {name} for period {period} is not signed by the ETC"
            self._report(book, text, period)
        else:
            return award
        return None

    def check_ledger(self, finished: bool) -> None:
        """Report where the ETC's ledger departs from the signed awards.

        Call it after all logs and accounts, so that it is the newest even while the market runs.
        """
        if not (self.party.folder and (self.party.folder / LEDGER_FILE).exists()):
            return
        try:
            with read_ledger(self.party.folder) as ledger:
                ledger.hold_still()
                self._check_tables(ledger)
                self._check_nothing_lacks(ledger, finished)
        except (InputError, LedgerError, TypeError, ValueError) as error:
            self._report("ledger", f"it cannot be read: {error}")

    def _check_tables(self, ledger: Ledger) -> None:
        results, ahead = ledger.results(), list[AuctionResult]()
        for last, group in groupby(ledger.awards(), key=lambda stored: stored.period):
            awards = [self._award("ledger", stored.raw, stored.name, last) for stored in group]
            signed = [award for award in awards if award]
            while not ahead or ahead[-1].period < last:
                result = next(results, None)
                if result is None:
                    break
                ahead.append(result)
            due = [result for result in ahead if result.period <= last]
            ahead = [result for result in ahead if result.period > last]
            if len(signed) == len(awards):
                self._check_auction(due, signed)
        self._check_auction([*ahead, *results], [])
        if (period := ledger.first_stray_trade()) is not None:
            self._report("ledger", f"period {period} has trades without a market", period)

    def _check_auction(self, results: list[AuctionResult], awards: list[AnyAward]) -> None:
        lines: dict[tuple[int, str], dict[str, tuple[AnyAward, AnyLine]]] = {}
        for award in awards:
            for period, line in billed_lines(award, periods_of(award), None):
                lines.setdefault((period, line.carrier), {})[award.name] = award, line
        for result in results:
            for market in result.markets:
                signed = lines.pop((result.period, market.carrier), {})
                retail = result.retailer if market.carrier == "power" else None
                differences = chain(
                    _retail_differences(retail, result.period, signed),
                    self._differences(market, signed, retail),
                )
                if what := next(differences, None):
                    text = f"in period {result.period}, {market.carrier}, {what}"
                    self._report("ledger", text, result.period)
        for period, carrier in lines:
            self._report("ledger", f"it lacks the {carrier} market of period {period}", period)

    def _differences(
        self, market: MarketResult, signed: _Signed, retail: RetailResult | None
    ) -> Iterator[str]:
        trades = {trade.name: trade for trade in market.trades}
        for name, (award, line) in signed.items():
            price = market.price_at(getattr(award, "node", None))
            pairs: dict[str, tuple[Any, Any]] = {"price": (price, line.price)}
            if not market.nodes and not market.zones:
                pairs["status"] = market.status, line.status
            if isinstance(line, ScheduleLine):
                pairs["budget"] = market.budget, float(line.budget)
            if line.payment is not None:
                if not (trade := trades.pop(name, None)):
                    yield f"the trade of {name} is missing"
                    return
                pairs["quantity"] = trade.quantity, line.quantity
                pairs["payment"] = trade.payment, float(line.payment)
                pairs["unit price"] = trade.unit_price, getattr(line, "unit_price", price or 0.0)
                pairs["fee"] = trade.fee, getattr(line, "fee", 0.0)
                if card := self.integrity.cards.get(name):
                    pairs["role"] = trade.role, getattr(award, "role", card.role)
            for field, (stored, awarded) in pairs.items():
                if not _same(stored, awarded):
                    yield f"the {field} is not that of the signed award of {name}"
        for name in trades:
            yield f"the trade of {name} has no signed award"
        if market.trades:
            yield from _total_differences(market, retail)

    def _check_nothing_lacks(self, ledger: Ledger, finished: bool) -> None:
        """Report signed awards that the ledger lacks. The ETC stores each before it sends it."""
        last = ledger.last_period()
        for name in self.awards.names():
            stored = ledger.award_periods(name)
            if lacking := [period for period in self.awards.periods(name) if period not in stored]:
                ahead = lacking[0] > max(last, self.integrity.last_award) and not finished
                text = f"it lacks the award that the ETC signed for {name} in period {lacking[0]}"
                # The log's note of a restore may have been removed with its oldest files.
                restored = self.integrity.restored or (
                    not self.integrity.whole and ledger.is_written_off(name)
                )
                severity: Severity = "note" if ahead or restored else "violation"
                self._report("ledger", text, lacking[0], severity)

    def check_account(self) -> None:
        """Report where an agent's state file and statement depart from its signed awards."""
        folder = self.party.folder
        if not (folder and (folder / STATE_FILE).exists()):
            return
        try:
            rows = self._checked_rows(folder)
            if (folder / STATEMENT_FILE).exists():
                self._check_statement(folder / STATEMENT_FILE, rows)
            for _ in rows:  # reading the remaining rows is what checks them
                pass
        except InputError as error:
            self._report(STATE_FILE, f"it cannot be read: {error}")
        except (KeyError, TypeError, ValueError):
            self._report(STATE_FILE, "an entry is damaged")

    def _checked_rows(self, folder: Path) -> Iterator[Row]:
        booked, keys = 0, self.party.keys
        for entry, _ in read_state(folder / STATE_FILE):
            rows, period = entry["rows"], entry["period"]
            if entry["award"] is None:
                if any(row["quantity"] or float(row["payment"]) for row in rows):
                    self._report(
                        STATE_FILE, f"after period {period} it books a trade without an award"
                    )
            else:
                raw = bytes.fromhex(entry["award"])
                if award := self._award(STATE_FILE, raw, self.party.name, period):
                    if award.previous != booked:
                        text = f"an award before that of period {period} is missing or doubled"
                        self._report(STATE_FILE, text, period)
                    if wrong := _first_wrong_row(award, rows, keys):
                        text = (
                            f"its row for {wrong[1]} in period {wrong[0]} is not the signed award's"
                        )
                        self._report(STATE_FILE, text, wrong[0])
                booked = period
            yield from rows
        if booked < (confirmed := self.integrity.confirmed):
            self._report(STATE_FILE, f"it lacks the award of period {confirmed}", confirmed)

    def _check_statement(self, path: Path, rows: Iterator[Row]) -> None:
        with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
            try:
                for shown, row in zip_longest(csv.DictReader(file), rows):
                    if shown is None or row is None:
                        # While the agent runs, or after a crash, either file may be a step ahead.
                        if self.integrity.closed:
                            what = "lacks rows of" if row else "has rows that are not in"
                            self._report(STATEMENT_FILE, f"it {what} {STATE_FILE}")
                        return
                    wrong = [key for key in _COLUMNS if not _shows(shown.get(key), row[key])]
                    if wrong:
                        period = row["period"]
                        text = f"in period {period}, its {wrong[0]} is not that of {STATE_FILE}"
                        self._report(STATEMENT_FILE, text, period)
                        return
            except csv.Error as error:
                self._report(STATEMENT_FILE, f"it cannot be read: {error}")


def _total_differences(market: MarketResult, retail: RetailResult | None) -> Iterator[str]:
    """Yield how a market's budget and volume differ from the sums of its trades."""
    signs = [(trade, 1 if trade.role == "la" else -1) for trade in market.trades]
    purchases = [(sign * trade.quantity, sign * trade.payment) for trade, sign in signs]
    if retail:
        purchases.append((-retail.quantity, -retail.payment))
    turnover = math.fsum(abs(payment) for _, payment in purchases)
    budget = math.fsum(payment for _, payment in purchases)
    if abs(budget - market.budget) > 0.5 / MICRO + 1e-15 * turnover:
        yield "the budget is not what the signed awards come to"
    bought = math.fsum(max(quantity, 0.0) for quantity, _ in purchases)
    if not market.notes and abs(bought - market.volume) > BALANCE * bought:
        yield "the volume is not what the signed awards come to"


def _retail_differences(retail: RetailResult | None, period: int, signed: _Signed) -> Iterator[str]:
    for name, (award, line) in signed.items():
        awarded = retail_lines(award).get(period) if line.carrier == "power" else None
        if retail is None or awarded is None:
            agrees = retail is None and awarded is None
        else:
            agrees = _same(retail.payment, float(awarded.payment)) and all(
                _same(getattr(retail, key), getattr(awarded, key)) for key in _RETAIL_FIELDS
            )
        if not agrees:
            yield f"the retailer's part is not that of the signed award of {name}"


def _same(stored: Any, signed: Any) -> bool:
    """Compare up to rounding: money past the range of SQLite's integers is stored as a double."""
    numbers = isinstance(stored, float) and isinstance(signed, float)
    return math.isclose(stored, signed, rel_tol=4e-16) if numbers else bool(stored == signed)


def _shows(text: str | None, value: Any) -> bool:
    """Return whether a cell shows the value. A spreadsheet program may have saved 5.0 as 5."""
    if text == ("" if value is None else str(value)):
        return True
    try:
        return math.isclose(float(text or ""), float(value), rel_tol=1e-14)
    except (ValueError, TypeError):
        return False


def _first_wrong_row(award: AnyAward, rows: list[Row], keys: Keys | None) -> tuple[int, str] | None:
    """Return the period and carrier of the first row that is not the award's, if any.

    A sealed quantity is that of the plan in the award, which only the agent's keys open.
    """
    booked = {(row["period"], row["carrier"]): row for row in rows}
    if len(booked) < len(rows):
        return award.period, "a carrier"
    plan = None
    if isinstance(award, AnySchedule) and keys:
        plan = box.unlock(award.box, keys, award.market, periods_of(award))
    for period, line in billed_lines(award, periods_of(award), None):
        row, quantity = booked.pop((period, line.carrier), None), line.quantity
        if (
            plan
            and isinstance(award, AnySchedule)
            and (deal := plan.deals.get((line.carrier, period)))
        ):
            quantity = in_quanta(box.traded(award.role, deal.supply), deal.quantum)
        if row is None and quantity is None:
            continue  # a sealed award has a line for every product
        if row is None or (row["price"], row["status"]) != (line.price, line.status):
            return period, line.carrier
        if line.payment is None:
            money = row["quantity"] * (line.price or 0.0)
            paid = math.isclose(float(row["payment"]), money, rel_tol=1e-14, abs_tol=0.6 / MICRO)
        else:
            paid = row["payment"] == line.payment
        if not paid or (quantity != row["quantity"] and (plan or quantity is not None)):
            return period, line.carrier
    return next(iter(booked), None)
