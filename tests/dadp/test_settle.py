"""Invoices from runs and from bills: the money, the signatures, corrections and the folder."""

import json
import random
import shutil
import sqlite3
from contextlib import closing
from decimal import ROUND_HALF_UP, Decimal

import pytest
from helpers import ROOT, cli, cli_json, distinctive, fixed, read_csv

import dadp
from dadp.bench.settling import Month
from protocol.blind import commitments
from protocol.blind.batch import Batch

TARIFF = {"short_price": [140, 150, 160, 170], "long_price": 11.5, "fee": 7, "unmetered": ["ESP4"]}
ITEMS = "energy", "imbalance", "fee"


@pytest.fixture(scope="module")
def sealed(tmp_path_factory):
    table = distinctive(periods=4, horizon=2, awards="sealed", currency="EUR")
    return dadp.run(table, tmp_path_factory.mktemp("sealed"))


@pytest.fixture(scope="module")
def schedules(sealed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("schedules")
    for agent in (sealed.folder / "agents").iterdir():
        dadp.bill(agent, schedule=True, out=folder / f"{agent.name}.json")
    return folder


def purchases(folder, carrier="power"):
    """By name and period, the net purchase and its payment, from the agents' own statements."""
    found = {}
    for agent in sorted(folder.glob("agents/*")):
        card = json.loads((agent / "public.card").read_text())
        sign = 1 if card["role"] == "la" else -1
        for row in read_csv(agent / "statement.csv"):
            if row["carrier"] == carrier:
                own = sign * Decimal(row["quantity"]), sign * Decimal(row["payment"])
                found.setdefault(card["name"], {})[int(row["period"])] = own
    return found


def readings(folder, carrier="power"):
    noise = random.Random(1)
    return {
        name: [round(a + Decimal(noise.uniform(-3, 3)), 3) for a, _ in own.values()]
        for name, own in purchases(folder, carrier).items()
    }


def saved(meters, path):
    rows = enumerate(zip(*meters.values(), strict=True), 1)
    lines = [["period", *meters], *([period, *row] for period, row in rows)]
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return path


def cent(amount):
    return float(Decimal(amount).quantize(Decimal("0.01"), ROUND_HALF_UP))


def by_hand(folder, meters, tariff, carrier="power"):
    def price(key, period):
        value = tariff.get(key, 0)
        return Decimal(str(value[period - 1] if isinstance(value, list) else value))

    found = {}
    for name, own in purchases(folder, carrier).items():
        sums = found[name] = dict.fromkeys(ITEMS, 0)
        for period, (a, payment) in own.items():
            sums["energy"] += payment
            if name in meters and name not in tariff.get("unmetered", ()):
                m = meters[name][period - 1]
                key = "short_price" if m > a else "long_price"
                sums["imbalance"] += (m - a) * price(key, period)
                sums["fee"] += price("fee", period) * max(m, 0)
    return found


def assert_billed(invoices, *parts):
    names = sorted({name for part in parts for name in part})
    assert [row["name"] for row in invoices.invoices] == names
    for row in invoices.invoices:
        own = [part[row["name"]] for part in parts if row["name"] in part]
        expected = [cent(sum(each[item] for each in own)) for item in ITEMS]
        assert [row[item] for item in ITEMS] == expected
        assert row["total"] == round(sum(expected), 2)
    *lines, total = invoices.summary.values()
    assert round(sum(lines), 2) == total == round(sum(r["total"] for r in invoices.invoices), 2)


@pytest.mark.parametrize(
    "rules",
    [{}, {"settlement": "paper"}, {"algorithm": "nested"}, {"horizon": 4}],
    ids=lambda rules: str(*rules.values()),
)
def test_every_algorithm_is_settled_to_the_cent_from_its_run_and_from_its_bills(tmp_path, rules):
    table = distinctive(periods=1 if "algorithm" in rules else 4, **rules)
    run = dadp.run(table, tmp_path / "run")
    meters = readings(run.folder)
    invoices = dadp.settle(run, saved(meters, tmp_path / "m.csv"), TARIFF)
    assert_billed(invoices, by_hand(run.folder, meters, TARIFF))
    bills = [dadp.bill(agent, schedule=True) for agent in run.folder.glob("agents/*")]
    given = tmp_path / "m.csv", TARIFF
    assert dadp.settle(bills, *given, card=run.folder / "etc").to_json() == invoices.to_json()
    with pytest.raises(dadp.InputError, match=r"are missing"):
        dadp.settle(bills[1:], *given, card=run.folder / "etc")


def test_sealed_awards_give_the_same_bytes_from_the_run_and_from_bills(sealed, schedules, tmp_path):
    meters = saved(readings(sealed.folder), tmp_path / "m.csv")
    invoices = dadp.settle(sealed, meters, TARIFF, tmp_path / "a")
    assert_billed(invoices, by_hand(sealed.folder, readings(sealed.folder), TARIFF))
    (tmp_path / "t.toml").write_text(
        'short_price = [140, 150, 160, 170]\nlong_price = 11.5\nfee = 7\nunmetered = ["ESP4"]'
    )
    options = "--meters", meters, "--tariff", tmp_path / "t.toml", "--out", tmp_path / "b"
    printed = cli_json("settle", schedules, "--card", sealed.folder / "etc/public.card", *options)
    assert printed == invoices.to_json()
    first, second = ({p.name: p.read_bytes() for p in (tmp_path / f).iterdir()} for f in "ab")
    assert first == second
    assert len(first) == 2 * 7 + 4
    for row in invoices.invoices:
        rows = read_csv(tmp_path / f"a/{row['name']}.csv")
        assert [cent(sum(Decimal(r[item]) for r in rows)) for item in ITEMS] == [
            row[item] for item in ITEMS
        ]
    assert dadp.verify(schedules, sealed.folder / "etc").ok


def test_the_summary_parts_rent_net_deviation_and_what_cancels(tmp_path):
    table = {
        "line": [{"from": "a", "to": "b", "limit": 4}],
        "la": [{"name": "city", "node": "b", "power": fixed(5)}],
        "esp": [{"name": n, "node": n, "power": {"n": c}} for n, c in (("a", 10), ("b", 60))],
    }
    run = dadp.run(table, tmp_path / "run")
    meters = saved({"city": [7], "a": [-4.5], "b": [-1]}, tmp_path / "m.csv")
    summary = dadp.settle(run, meters, {"short_price": 100, "long_price": 20, "fee": 3}).summary
    assert summary == {
        "fees": 21,
        "congestion_rent": 200,
        "net_deviation": 150,
        "cancelled": 40,
        "rounding": 0,
        "total": 411,
    }


def one_quantum_moved(bill):
    """Between two periods of one price, so that the payment still holds."""
    bill["schedule"][0]["supply"] += 1
    bill["schedule"][1]["supply"] -= 1


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (one_quantum_moved, "not the one that its signed awards commit to"),
        (lambda bill: bill["schedule"][2].update(blinding="01"), "commit to"),
        (lambda bill: bill["schedule"][2].update(blinding="x"), "damaged"),
        (lambda bill: bill["schedule"].pop(), "does not list the sealed quantities"),
        (lambda bill: bill.update(schedule=None), "dadp bill --schedule"),
        (lambda bill: bill.update(payment=bill["payment"] - 0.01), "payment of"),
        (lambda bill: bill["awards"].append(bill["awards"].pop()[:-2] + "zz"), "damaged"),
        (lambda bill: bill["awards"].pop(0), "omits the award for period 2"),
        (lambda bill: bill["calendar"].update(unit="kWh"), '`unit` is "kWh", but'),
        (lambda bill: bill["calendar"].update(period_hours=0.25), "`period_hours` is 0.25"),
        (lambda bill: bill["calendar"].update(start=0), "`start` is 0"),
        (lambda bill: bill["calendar"].update(currency="$"), "`currency`"),
        (lambda bill: bill["calendar"].update(period_hours=-1), "not a whole bill"),
        (lambda bill: bill.update(format=3), "Upgrade dadp"),
    ],
)
def test_a_wrong_bill_is_refused_by_name(sealed, schedules, tmp_path, change, reason):
    folder = shutil.copytree(schedules, tmp_path / "bills")
    bill = json.loads((folder / "LA2.json").read_text())
    change(bill)
    (folder / "LA2.json").write_text(json.dumps(bill))
    meters = saved(readings(sealed.folder), tmp_path / "m.csv")
    with pytest.raises(dadp.InputError, match=reason) as refused:
        dadp.settle(folder, meters, TARIFF, tmp_path / "out", card=sealed.folder / "etc")
    assert [fault.split(":")[0] for fault in refused.value.faults] == [str(folder / "LA2.json")]
    assert not (tmp_path / "out").exists()
    if change is one_quantum_moved:
        assert not dadp.verify(folder, sealed.folder / "etc").ok


def test_an_altered_ledger_is_refused(sealed, tmp_path):
    run = shutil.copytree(sealed.folder, tmp_path / "run")
    meters = saved(readings(run), tmp_path / "m.csv")
    with closing(sqlite3.connect(run / "etc/ledger.sqlite", isolation_level=None)) as ledger:
        ledger.execute("DELETE FROM awards WHERE name = 'LA1' AND period = 4")
        with pytest.raises(dadp.InputError, match="the awards of LA1 for periods 3, 4 are missing"):
            dadp.settle(run, meters, TARIFF)
        (raw,) = ledger.execute("SELECT award FROM awards WHERE name = 'LA1'").fetchone()
        altered = raw.replace(b"cleared", b"surplus")
        ledger.execute("UPDATE awards SET award = ? WHERE name = 'LA1'", (altered,))
    with pytest.raises(dadp.InputError, match="LA1: its award for period 2 is not signed"):
        dadp.settle(run, meters, TARIFF)


def test_bills_in_parts_make_a_whole_and_one_alone_needs_partial(sealed, schedules, tmp_path):
    given = saved(readings(sealed.folder), tmp_path / "m.csv"), TARIFF
    card, own = sealed.folder / "etc", sealed.folder / "agents/LA1"
    others = [path for path in schedules.iterdir() if path.stem != "LA1"]
    early, late = (dadp.bill(own, span, schedule=True) for span in (range(1, 4), 4))
    whole = dadp.settle(sealed, *given)
    assert dadp.settle([*others, late, early], *given, card=card).invoices == whole.invoices
    with pytest.raises(dadp.InputError, match="the awards of LA1 for period 4 are missing"):
        dadp.settle([*others, early], *given, card=card)
    with pytest.raises(dadp.InputError, match="bills some of its periods too"):
        dadp.settle([schedules, early], *given, card=card)
    part = dadp.settle([*others, early], *given, card=card, periods=range(2, 4))
    assert part.invoices == dadp.settle(sealed, *given, periods=range(2, 4)).invoices
    alone = dadp.settle([early, late], *given, card=card, partial=True)
    assert (alone.invoices, alone.to_json()["complete"]) == ([whole.invoices[4]], False)


@pytest.mark.parametrize("count", [0, 1, 40])
def test_a_batch_holds_only_if_every_opening_does(count):
    draw = random.Random(count)
    values = [draw.randint(-(10**15), 10**15) for _ in range(count)]
    blindings = [draw.randrange(commitments.ORDER) for _ in values]
    points = list(map(commitments.commit, values, blindings))

    def holds(points, values):
        batch = Batch(count)
        for part in (slice(7), slice(7, None)):
            batch.add(points[part], values[part], blindings[part])
        return batch.holds()

    assert holds(points, values)
    if count:
        assert not holds(points, [*values[:-1], values[-1] + 1])
        assert not holds([b"\2" + bytes(31), *points[1:]], values)
    if count > 1:
        assert not holds(points, [values[1], values[0], *values[2:]])


def test_corrections_add_up_to_a_settlement_of_the_last_readings(sealed, tmp_path):
    meters = readings(sealed.folder)
    true, meters["LA1"][1] = meters["LA1"][1], ""
    path = saved(meters, tmp_path / "m.csv")
    with pytest.raises(dadp.InputError, match="LA1 has no reading of power for period 2"):
        dadp.settle(sealed, path, TARIFF)
    steps = [dadp.settle(sealed, path, TARIFF, tmp_path / "0", missing="award")]
    row = read_csv(tmp_path / "0/LA1.csv")[1]
    assert (row["meter"], row["imbalance"], row["note"]) == (
        row["award"],
        "0.0",
        "no reading: award taken",
    )
    assert "no reading for period 2" in (tmp_path / "0/LA1.html").read_text()

    meters["LA1"][1] = true
    path.write_text(f"name,period,energy\nLA1,2,{true}\n")  # only what is new
    steps.append(dadp.settle(sealed, path, TARIFF, tmp_path / "1", since=tmp_path / "0"))
    meters["LA3"][3] += 2
    saved(meters, path)
    steps.append(dadp.settle(sealed, path, TARIFF, tmp_path / "2", since=tmp_path / "1"))
    assert [row["name"] for row in steps[2].invoices if row["total"]] == ["LA3"]
    assert [path.name for path in (tmp_path / "2").glob("[LE]*.csv")] == ["LA3.csv"]
    assert [(r["period"], r["fee"]) for r in read_csv(tmp_path / "2/LA3.csv")] == [("4", "14.0")]
    whole = dadp.settle(sealed, path, TARIFF)
    for place, row in enumerate(whole.invoices):
        for item in (*ITEMS, "total"):
            assert round(sum(step.invoices[place][item] for step in steps), 2) == row[item]
    for key, amount in whole.summary.items():
        assert round(sum(step.summary[key] for step in steps), 2) == amount
    with pytest.raises(dadp.InputError, match="another tariff"):
        dadp.settle(sealed, path, TARIFF | {"fee": 8}, since=tmp_path / "2")


def test_earlier_invoices_and_other_files_are_kept(sealed, tmp_path):
    given = sealed, saved(readings(sealed.folder), tmp_path / "LA1.csv"), TARIFF
    before = given[1].read_text()
    with pytest.raises(dadp.InputError, match=r"holds another LA1\.csv"):
        dadp.settle(*given, tmp_path, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == [before]
    dadp.settle(*given, out := tmp_path / "out")
    with pytest.raises(dadp.InputError, match="--overwrite"):
        dadp.settle(*given, out)
    with pytest.raises(dadp.InputError, match="that are corrected"):
        dadp.settle(*given, out, since=out, overwrite=True)
    (out / "mine.txt").touch()
    dadp.settle(*given, out, periods=1, overwrite=True)
    assert (len(read_csv(out / "LA1.csv")), (out / "mine.txt").exists()) == (1, True)


def test_names_stay_text(tmp_path):
    names = ["=1+1", "<script>x</script>", "../up", "summary", 'a,"b"']
    table = {"la": [{"name": name, "power": fixed(1)} for name in names], "algorithm": "blind"}
    run = dadp.run(table | {"esp": [{"name": "grid", "power": {"n": 9}}]}, tmp_path / "run")
    rows = "".join('"{}",1,2\n'.format(name.replace('"', '""')) for name in names)
    (tmp_path / "m.csv").write_text(f"name,period,energy\n{rows}")
    tariff = {"short_price": 20, "long_price": 1, "unmetered": ["grid"]}
    dadp.settle(run, tmp_path / "m.csv", tariff, out := tmp_path / "a/out")
    listed = {row["name"]: row for row in read_csv(out / "summary.csv")}
    assert sorted(listed) == sorted(["'=1+1", *names[1:], "grid"])
    assert (len(list(out.iterdir())), list(out.parent.iterdir())) == (2 * 6 + 4, [out])
    assert "Invoice for summary" in (out / listed["summary"]["file"]).read_text()
    assert all("<script" not in page.read_text() for page in out.glob("*.html"))


@pytest.mark.parametrize("stored", ["format-1", "format-2-open", "format-2-sealed"])
def test_stored_runs_and_bills_are_settled(tmp_path, stored):
    shutil.unpack_archive(ROOT / f"tests/stored/{stored}.zip", run := tmp_path / "run")
    carrier, other = ("heat", "power") if stored == "format-1" else ("power", "heat")
    read, prices = readings(run, carrier), {"short_price": 140, "long_price": 11.5, "fee": 7}
    tariff = {"heat": prices} if carrier == "heat" else prices
    invoices = dadp.settle(run, meters := saved(read, tmp_path / "m.csv"), tariff)
    assert_billed(invoices, by_hand(run, read, prices, carrier), by_hand(run, {}, {}, other))
    bills = [dadp.bill(agent, schedule=True) for agent in run.glob("agents/*")]
    assert all(bill.calendar for bill in bills)
    assert dadp.settle(bills, meters, tariff, card=run / "etc").invoices == invoices.invoices
    if stored == "format-2-open":
        old = dadp.settle(run / "bills", meters, tariff, card=run / "etc")
        assert old.invoices == invoices.invoices


def test_heat_is_metered_only_with_prices_of_its_own(tmp_path):
    curves = {"power": {"m": 1, "n": 20}, "heat": {"m": 1, "n": 9}}
    table = {
        "periods": 2,
        "horizon": 2,
        "awards": "sealed",
        "la": [{"name": "house", "power": fixed(3), "heat": fixed(5)}],
        "esp": [{"name": carrier + "er", carrier: curve} for carrier, curve in curves.items()],
    }
    run = dadp.run(table, tmp_path / "run").folder
    power, heat = readings(run), readings(run, "heat")
    tariff = {"short_price": 90, "long_price": 5}
    own = {"short_price": 40, "long_price": 2, "fee": 1}
    given = run, saved(power, tmp_path / "p.csv")
    billed = by_hand(run, power, tariff)
    assert_billed(dadp.settle(*given, tariff), billed, by_hand(run, {}, {}, "heat"))
    both = dadp.settle(*given, tariff | {"heat": own}, heat_meters=saved(heat, tmp_path / "h.csv"))
    assert_billed(both, billed, by_hand(run, heat, own, "heat"))
    one = saved(power | {f"{name} heat": each for name, each in heat.items()}, tmp_path / "b.csv")
    assert dadp.settle(run, one, tariff | {"heat": own}).invoices == both.invoices
    assert "settled at its awards" in dadp.settle(run, one, tariff).warnings[0]
    with pytest.raises(dadp.InputError, match="house has no reading of heat"):
        dadp.settle(*given, tariff | {"heat": own})
    with pytest.raises(dadp.InputError, match=r"no prices under \[heat\]"):
        dadp.settle(*given, tariff, heat_meters=tmp_path / "h.csv")


def test_a_schedule_bill_says_what_it_shows(sealed):
    done = cli("bill", sealed.folder / "agents/LA1", "--schedule")
    assert (json.loads(done.stdout)["format"], "shows every quantity" in done.stderr) == (2, True)


def test_the_benchmarks_made_up_month_is_settled(tmp_path):
    month = Month(tmp_path, 3, 1, "sealed")
    month.write_awards()
    month.write_meters()
    given = (tmp_path / name for name in ("bills", "meters.csv", "tariff.toml"))
    invoices = dadp.settle(*given, card=tmp_path / "etc")
    assert (len(invoices.invoices), invoices.summary["congestion_rent"]) == (4, 0)


def test_stored_schedules_give_the_stored_invoices_which_can_be_corrected(tmp_path):
    shutil.unpack_archive(ROOT / "tests/stored/invoices-1.zip", tmp_path)
    bills, tariff, card = (tmp_path / name for name in ("bills", "tariff.toml", "etc.card"))
    assert dadp.verify(bills, card).complete
    stored = json.loads((tmp_path / "invoices/summary.json").read_text())
    again = dadp.settle(bills, tmp_path / "meters.csv", tariff, card=card, missing="award")
    assert (again.invoices, again.summary) == (stored["invoices"], stored["summary"])
    late = dadp.settle(bills, tmp_path / "late.csv", tariff, card=card, since=tmp_path / "invoices")
    assert {row["name"]: row["total"] for row in late.invoices if row["total"]} == {"Conrad": 0.69}
