"""The community rule keeps its promises on random markets, by a reckoning in exact fractions."""

import os
import random
from fractions import Fraction

import numpy as np
import pytest

from dadp.invoices import settling
from dadp.invoices.prices import MarketPrices, Stay
from dadp.invoices.schedules import Purchases, Schedules

SEEDS = 12 * int(os.environ.get("DADP_SEEDS", 25))


class Case:
    """Awards that balance, each zone's prices, and readings that stray from the awards."""

    def __init__(self, seed):
        draw = random.Random(seed)
        self.periods = range(draw.randint(1, 8))
        size = draw.choice([1, 5, 300])

        def each(low, high):
            return [Fraction(draw.randint(1000 * low, 1000 * high), 1000) for _ in self.periods]

        self.price = [x / 100 for x in each(-5, 45)]
        self.given_feed_in = [x / 100 for x in each(-5, 12)]
        self.feed_in = list(map(min, self.price, self.given_feed_in))
        self.fee = draw.choice([0, Fraction(8, 100)])
        names = [f"home{letter}" for letter in "abcdefghi"[: draw.randint(1, 9)]]
        self.zone = {name: draw.choice(["root", "east", "west"]) for name in names}
        self.unmetered = [name for name in names[1:] if draw.random() < 0.15 * (seed % 2)]
        self.no_bill = [n for n in names if n not in self.unmetered and draw.random() < 0.15]
        self.award = {name: each(-size, size) for name in names}
        self.prices = {zone: [x / 100 for x in each(-10, 60)] for zone in ("root", "east", "west")}
        for t in self.periods:
            kind = draw.random()
            for prices in self.prices.values():
                if kind < 0.15:
                    prices[t] = None
                elif kind < 0.6:
                    bought = sum(own[t] for own in self.award.values())
                    prices[t] = self.price[t] if bought > 0 else self.feed_in[t]
            for name, own in self.award.items():
                if kind < 0.15 or name in self.no_bill:
                    own[t] = 0
        self.meter = {
            name: own
            if name in self.unmetered
            else list(map(sum, zip(own, each(-size, size), strict=True)))
            for name, own in self.award.items()
        }

    def settle(self, path):
        periods = range(1, len(self.periods) + 1)
        prices, parties = MarketPrices(periods), {}
        prices.zones = {zone: np.array(own, dtype=float) for zone, own in self.prices.items()}
        for name, award in self.award.items():
            prices.stays[name] = [Stay(1, self.zone[name])]
            bought, price = np.array(award, dtype=float), prices.zones[self.zone[name]]
            own = Purchases(bought, price, np.rint(np.nan_to_num(bought * price) * 1e6))
            parties[name] = {} if name in self.no_bill else {"power": own}
        due = frozenset(parties), frozenset(self.no_bill)
        rows = (
            f"{name},{t + 1},{float(own[t])}\n"
            for name, own in self.meter.items()
            for t in self.periods
        )
        path.write_text("name,period,net import\n" + "".join(rows))
        tariff = {
            "rule": "community",
            "price": list(map(float, self.price)),
            "feed_in": list(map(float, self.given_feed_in)),
            "fee": float(self.fee),
            "node": "root",
            "unmetered": self.unmetered,
            "meters": {"registers": False},
        }
        schedules = Schedules("", "", None, periods, parties, prices, [], *due)
        return settling.bill(schedules, [(path, "power")], tariff)

    def reckon(self):
        """Each party's sums, the retailer's bill, and what is left uncovered."""
        keys = "energy", "imbalance", "fee", "retail", "ceiling", "volume"
        sums, bill = {name: dict.fromkeys(keys, 0) for name in self.award}, 0
        for t in self.periods:
            high, low = self.price[t], self.feed_in[t]
            net = sum(own[t] for own in self.meter.values())
            pi = high if net > 0 else low
            bill += pi * net
            for name, own in sums.items():
                m, a, price = (
                    self.meter[name][t],
                    self.award[name][t],
                    self.prices[self.zone[name]][t],
                )
                g = 0 if price is None else price - max(low, min(high, self.prices["root"][t]))
                retail = m * (high if m > 0 else low)
                own["energy"] += (price or 0) * a
                own["imbalance"] += (pi + g) * (m - a)
                own["fee"] += 0 if name in self.unmetered else self.fee * max(m, 0)
                own["retail"] += retail
                own["ceiling"] += retail + max(g * (m - a), 0)
                own["volume"] += abs(m)
        members = [sums[n] for n in sums if n not in (*self.unmetered, *self.no_bill)]
        for name, own in sums.items():
            if name in self.no_bill:
                own["imbalance"] = own["ceiling"]
            own["pays"] = own["energy"] + own["imbalance"]
        for own in members:
            own["pays"] = min(own["pays"], own["ceiling"])
        held = sum(own["pays"] for own in sums.values()) - bill
        volume = sum(own["volume"] for own in members)
        saved = sum(own["ceiling"] - own["pays"] for own in members)
        for own in members:
            if held > 0 and volume:
                own["pays"] -= held * own["volume"] / volume
            elif held < 0 and saved:
                own["pays"] += min(-held, saved) * (own["ceiling"] - own["pays"]) / saved
        return sums, bill, sum(own["pays"] for own in sums.values()) - bill


def in_cents(amount):
    return round(100 * amount)


def test_no_member_is_above_its_ceiling_and_the_operator_keeps_only_the_fees(tmp_path):
    seen = set()
    for seed in range(SEEDS):
        case = Case(seed)
        invoices, (sums, bill, uncovered) = case.settle(tmp_path / "m.csv"), case.reckon()
        summary = {key: in_cents(amount) for key, amount in invoices.summary.items()}
        assert [row["name"] for row in invoices.invoices] == list(sums)
        below_ceiling = 0
        for row in invoices.invoices:
            name, own = row["name"], sums[row["name"]]
            for key in ("energy", "imbalance", "fee", "retail"):
                assert row[key] == pytest.approx(float(own[key]), abs=0.00502), (seed, key)
            pays = in_cents(row["energy"] + row["imbalance"] - row["refund"])
            assert in_cents(row["total"]) == pays + in_cents(row["fee"])
            if name in (*case.unmetered, *case.no_bill):
                assert row["refund"] == 0
            if name not in case.unmetered:
                assert row["ceiling"] == pytest.approx(float(own["ceiling"]), abs=0.00502), seed
                assert pays <= in_cents(row["ceiling"]), seed
                assert in_cents(row["saving"]) == in_cents(row["retail"]) - pays
                below_ceiling += name not in case.no_bill and pays < in_cents(row["ceiling"])
            # Each invoice that is rounded by itself may pass half a cent on to another.
            others = sum(each["refund"] == 0 or each["saving"] == 0 for each in invoices.invoices)
            assert abs(pays - 100 * own["pays"]) <= 1.5 + others / 2, seed
            if case.no_bill or case.unmetered:
                continue
            seen.add("refund" if row["refund"] > 0 else "share" if row["refund"] else "neither")

        collected = sum(in_cents(row["total"]) for row in invoices.invoices)
        assert collected == summary.pop("total") == sum(summary.values())
        assert summary["fees"] == sum(in_cents(row["fee"]) for row in invoices.invoices)
        assert abs(summary["retailer"] - 100 * bill) <= 0.502
        assert abs(summary["uncovered"] - 100 * uncovered) <= 0.52
        if not case.unmetered:
            assert summary["uncovered"] >= 0 and uncovered >= 0, seed
        if len(sums) > len(case.no_bill) + len(case.unmetered):
            assert summary["uncovered"] <= 0 and summary["rounding"] <= 0, seed
        if below_ceiling and not uncovered:
            assert collected - summary["retailer"] == summary["fees"], seed
        assert abs(summary["rounding"]) <= 1 + len(sums) / 2
        warned = "uncovered" in [each.code for each in invoices.warnings]
        assert warned == (summary["uncovered"] < 0)
        seen |= {"uncovered"} if warned else set()
    assert seen >= {"refund", "share", "uncovered"}
