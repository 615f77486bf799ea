"""Settling a month of quarter hours, from awards that are made up and signed, but not cleared.

Clearing such a month takes hours, and committing to each of its quantities ten minutes. So the
households share a few profiles, and with them their commitments. Nothing in `dadp settle`
remembers a commitment or an award, so it does the same work as if they all differed.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import tomli_w

from dadp.bench.processes import disk_megabytes, shows_memory
from dadp.bench.rounds import Row
from dadp_io.errors import RunError
from deploy.folders import BILLS_FOLDER, ETC_FOLDER, make_identity
from etc_server.auction import Conclusion, results_of
from etc_server.ledger import LEDGER_FILE, Ledger
from etc_server.ledger.memo import memo_key, write_memo
from etc_server.ledger.rows import StoredAward
from etc_server.service.config import MARKET_FILE
from etc_server.service.roster import ROSTER_FILE, save_roster
from protocol.bills import Bill, Opening, decimal_text, rounded
from protocol.blind.commitments import ORDER, commit
from protocol.blind.messages import (
    AnySchedule,
    Blob,
    RetailLine,
    RetailSchedule,
    Schedule,
    ScheduleLine,
    box_limit,
)
from protocol.codec import encode
from protocol.keys import KEYS_FILE, Keys
from protocol.money import in_quanta, to_text
from protocol.settings.rules import rules_table
from protocol.status import Calendar
from protocol.terms import ETC, MICRO, Awards, Role, Rules

A_DAY, PROFILES, QUANTUM = 96, 5, 1e-12
RETAILER = "retailer"
START = datetime(2027, 6, 1, tzinfo=ZoneInfo("Europe/Berlin"))
RULES = Rules(period_hours=0.25, algorithm="blind", start=START, horizon=A_DAY, unit="kWh")
TARIFF = {"short_price": 0.38, "long_price": 0.04, "fee": 0.08, "unmetered": [RETAILER]}
COMMUNITY_TARIFF = {"rule": "community", "fee": 0.08, "standing_charge": 0.3, "vat": 0.19}
FEED_IN = 0.07
_MEASURED = (
    "import sys; from dadp.cli import main; from dadp.bench.processes import peak_megabytes;"
    "status = main(sys.argv[1:]); print(peak_megabytes('self'), file=sys.stderr); sys.exit(status)"
)


class Month:
    """This is a made-up month of awards and meter readings in a folder.

    With `community`, the retailer is the market's tariff. Otherwise it is an unmetered agent.
    """

    def __init__(
        self, folder: Path, households: int, days: int, awards: Awards, community: bool = False
    ) -> None:
        self.community = community
        self.folder, self.count, self.draw = folder, days * A_DAY, np.random.default_rng(0)
        self.rules = replace(RULES, periods=self.count, awards=awards)
        self.names = [f"home{number:04}" for number in range(households)]
        self.prices = self.draw.uniform(0.1, 0.35, self.count).round(8).tolist()
        bought = self.draw.uniform(-0.3, 0.6, (PROFILES, self.count))
        self.bought = np.rint(bought / QUANTUM).astype(np.int64)[np.arange(households) % PROFILES]

    def _lines(self, role: Role, supplies: list[int]) -> tuple[list[ScheduleLine], list[Opening]]:
        lines, opened = [], []
        for period, (supply, price) in enumerate(zip(supplies, self.prices, strict=True), 1):
            quantity = in_quanta(-supply if role == "la" else supply, QUANTUM)
            public = ScheduleLine(
                period, "power", "cleared", price, "0.000000", QUANTUM, None, None, b""
            )
            if self.rules.awards == "sealed":
                blinding = int.from_bytes(self.draw.bytes(64)) % ORDER
                lines.append(public._replace(commitment=commit(supply, blinding)))
                opened.append(Opening(period, "power", supply, f"{blinding:064x}"))
            else:
                payment = to_text(round(quantity * price * MICRO))
                lines.append(public._replace(quantity=quantity, payment=payment))
        return lines, opened

    def _retail_lines(self) -> list[RetailLine]:
        """The market's price is the retailer's `price` if that sells, and else its `feed_in`."""
        lines, sold = [], (self.bought.sum(axis=0) * QUANTUM).tolist()
        for period, (quantity, price) in enumerate(zip(sold, self.prices, strict=True), 1):
            high, low = (price, FEED_IN) if quantity > 0 else (price + FEED_IN, price)
            payment = to_text(round(quantity * price * MICRO))
            lines.append(RetailLine(period, high, low, price, quantity, payment, False))
        return lines

    def write_awards(self) -> None:
        """Write bills, and with open awards a ledger too.

        A bill's sum has no proof, since none is read.
        """
        etc = self.folder / ETC_FOLDER
        etc.mkdir()
        (self.folder / BILLS_FOLDER).mkdir()
        (etc / MARKET_FILE).write_text(tomli_w.dumps(rules_table(self.rules)), encoding="utf-8")
        make_identity(etc, ETC, "etc")
        keys, retail = Keys.load(etc / KEYS_FILE), self._retail_lines()
        names = self.names if self.community else [*self.names, RETAILER]
        save_roster(etc / ROSTER_FILE, [])
        box = Blob(self.draw.bytes(box_limit(A_DAY)))
        memo = write_memo({(k, "power"): (0.2, 99.9) for k in range(A_DAY)}, memo_key(keys))
        supplies = [*(-self.bought[:PROFILES]).tolist(), self.bought.sum(axis=0).tolist()]
        roles: list[Role] = ["esp" if own is supplies[-1] else "la" for own in supplies]
        profiles = [self._lines(role, own) for role, own in zip(roles, supplies, strict=True)]
        with closing(Ledger(etc / LEDGER_FILE)) as ledger:
            ledger.store(results_of([[]], self.count, self.rules), Conclusion([[]], {}, {}, {}), {})
            for place, (name, after) in enumerate(zip(names, names[1:] + names[:1], strict=True)):
                kind = -1 if name == RETAILER else place % PROFILES
                (lines, opened), role, frames = profiles[kind], roles[kind], []
                for done in range(0, self.count, A_DAY):
                    when = done + A_DAY, 1, done, done + 1
                    who = role, None, len(names), after
                    rest = lines[done : done + A_DAY], box, memo
                    head = ledger.market, bytes(8), name, *when, *who
                    award: AnySchedule = Schedule(*head, *rest)
                    if self.community:
                        award = RetailSchedule(*head, *rest, retail[done : done + A_DAY])
                    frames.append(encode(award, ("etc", role), keys))
                if not opened:
                    days = enumerate(frames, 1)
                    ledger.store_awards(StoredAward(name, day * A_DAY, raw) for day, raw in days)
                paid = Fraction(np.dot(supplies[kind], self.prices) * QUANTUM)
                paid *= -1 if role == "la" else 1
                sums = rounded(paid, False), None, decimal_text(paid), ""
                signed = [raw.hex() for raw in frames], Calendar.of(self.rules), opened
                bill = Bill(name, role, ledger.market.hex(), 1, self.count, None, *sums, *signed)
                # Indenting, as `Bill.save` does, would take most of this benchmark's time.
                (self.folder / BILLS_FOLDER / f"{name}.json").write_text(json.dumps(bill.to_json()))

    def write_meters(self) -> None:
        """Write meter readings that scatter around the awards, and the tariff."""
        readings = self.bought * QUANTUM + self.draw.normal(0, 0.1, self.bought.shape)
        form = ",".join(["%s", *["%.3f"] * len(self.names)]) + "\n"
        with (self.folder / "meters.csv").open("w", encoding="utf-8") as file:
            file.write(",".join(["start", *(f"{name} (kWh)" for name in self.names)]) + "\n")
            for period, row in enumerate(readings.T, 1):
                file.write(form % (self.rules.local_start(period), *row.tolist()))
        tariff = tomli_w.dumps(COMMUNITY_TARIFF if self.community else TARIFF)
        (self.folder / "tariff.toml").write_text(tariff, encoding="utf-8")

    def settle(self, source: str) -> Row:
        """Time `dadp settle` from the "run" folder or from the "bills", and return its row."""
        given = [".", "--out", "a"] if source == "run" else [BILLS_FOLDER, "--out", "b"]
        given += ["--card", ETC_FOLDER, "--meters", "meters.csv", "--tariff", "tariff.toml"]
        command = [sys.executable, "-c", _MEASURED, "settle", *given, "--json"]
        before, began = sum(os.times()[2:4]), time.perf_counter()
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True)
        seconds, cpu = time.perf_counter() - began, sum(os.times()[2:4]) - before
        if done.returncode:
            raise RunError(f"the month was not settled: {done.stderr[-1000:]}")
        read = self.folder / (ETC_FOLDER if source == "run" else BILLS_FOLDER)
        return {
            "awards": self.rules.awards,
            "from": source,
            "invoices": len(json.loads(done.stdout)["invoices"]),
            "periods": self.count,
            "MB of awards": disk_megabytes(read),
            "seconds": seconds,
            "CPU seconds": cpu or None,
            "peak MB": float(done.stderr.split()[-1]) if shows_memory() else None,
        }


def month(quick: bool) -> Iterator[Row]:
    """Yield a row for each `dadp settle`, in a process of its own and by the community rule."""
    cases: dict[Awards, list[str]] = {"open": ["run", "bills"], "sealed": ["bills"]}
    for awards, sources in cases.items():
        with tempfile.TemporaryDirectory() as scratch:
            made = Month(Path(scratch), *((10, 1) if quick else (1000, 30)), awards, community=True)
            made.write_awards()
            made.write_meters()
            yield from map(made.settle, sources)
