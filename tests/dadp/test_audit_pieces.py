"""What the summed response gives away of flat offers, stores and ramps, and naming them."""

import random
from itertools import combinations

import pytest
from helpers import cli, cli_json, fixed, market
from pytest import approx

import dadp
from dadp.audit.pieces import _rounded
from dadp.audit.register import load_register

PLANTS = [(23.7, 18.4), (21.3, 31.9), (57.1, 46.25)]


def sealed(out, loads, esps, **rules):
    table = market([fixed(loads), fixed(0.25)], esps, periods=len(loads), horizon=len(loads))
    dadp.run(dadp.build(**table | rules, awards="sealed"), out)
    return out / "etc"


def flat(plants):
    return [{"max": capacity, "n": cost} for capacity, cost in plants]


def figures(audit, key, named=False):
    found = (f for f in audit.findings if key in f.recovered and bool(f.subject) == named)
    return {f.subject: f.recovered[key] for f in found} if named else [f.recovered for f in found]


def register(folder, text):
    (folder / "register.csv").write_text(text, encoding="utf-8")
    return folder / "register.csv"


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    return sealed(tmp_path_factory.mktemp("three"), [9, 38, 61, 90], flat(PLANTS))


def test_a_marginal_plant_shows_its_capacity_and_cost_without_a_name(three):
    audit = dadp.audit(three)
    assert figures(audit, "capacity") == [{"capacity": c, "n": n} for c, n in PLANTS]
    assert audit.ok
    assert audit.levels() == {}


def test_a_piece_is_stated_as_the_shortest_figure_within_its_error():
    assert _rounded(23.699929, 3.8e-6) == 23.7
    assert _rounded(23.699729, 3.8e-6) == 23.6997


def test_a_register_names_the_pieces(three, tmp_path):
    known = register(tmp_path, "name,capacity\nESP1,23.7\nesp 2,21.3\nESP3,57.1\nfar,23.7\n")
    found = cli_json("audit", three, "--known", known)["findings"]
    named = {f["subject"]: f["recovered"]["n"] for f in found if f["subject"]}
    assert named == {"ESP1": 18.4, "ESP2": 31.9, "ESP3": 46.25}
    whole = dadp.audit(three.parent, known=known)
    assert whole.levels() == {("ETC", name): "curve" for name in named}
    assert {f.error for f in whole.findings if f.subject} == {0.0}


def test_a_register_names_nobody_whom_it_does_not_single_out(three, tmp_path):
    known = register(tmp_path, "name,capacity\nESP1,23.7\nESP2,23.7\nESP3,57\nLA1,\n")
    audit = dadp.audit(three, known=known)
    assert figures(audit, "n", named=True) == {}
    assert any("it may be ESP1, or ESP2" in finding.message for finding in audit.findings)
    audit = dadp.audit(three, known=register(tmp_path, "name,capacity\nnobody,23.7\n"))
    assert any("names no agent" in finding.message for finding in audit.findings)


def test_a_tie_is_counted_and_not_taken_for_a_plant_of_its_size(tmp_path):
    etc = sealed(tmp_path / "run", [7, 19], flat([(10, 25), (20, 25), (30, 60)]))
    known = register(tmp_path, "name,capacity\nESP1,10\nESP2,20\nESP3,30\n")
    assert figures(dadp.audit(etc, known=known), "n", named=True) == {"ESP1": 25, "ESP2": 25}


def test_a_register_counts_in_power_and_in_its_own_unit(tmp_path):
    esps = flat([(2.5, 0.12), (4, 0.3)])
    etc = sealed(tmp_path / "run", [1.6], esps, unit="kWh", period_hours=0.25)
    for text in ("name,capacity\nESP1,10\n", "Name;Capacity (MW);min\nESP1;0,012;0,002\n"):
        audit = dadp.audit(etc, known=register(tmp_path, text))
        assert figures(audit, "n", named=True) == {"ESP1": 0.12}
        assert any("10 kW at" in finding.message for finding in audit.findings)


@pytest.mark.parametrize("plant", [{"n": 20}, {"n": 20, "m": 1e-7, "max": 50}])
def test_an_unlimited_or_slightly_sloping_plant_yields_no_capacity(tmp_path, plant):
    etc = sealed(tmp_path, [9, 31], [plant, {"n": 70, "max": 40}])
    assert figures(dadp.audit(etc), "capacity") == []


def test_the_entries_between_periods_show_the_stores_of_the_example(tmp_path):
    dadp.run(dadp.example("day-ahead"), tmp_path)
    found = [f for f in dadp.audit(tmp_path / "etc").findings if "power" in f.recovered]
    assert {(f.carrier, f.recovered["power"]) for f in found} == {("power", 8), ("heat", 9)}


def test_a_binding_ramp_shows_its_plants_slope(tmp_path):
    esps = [{"m": 0.23, "n": 10, "max": 90, "ramp": 2}, {"m": 1, "n": 5}, {"m": 2, "n": 6}]
    assert figures(dadp.audit(sealed(tmp_path, [30, 45, 60], esps)), "m") == [{"m": 0.23}]


def test_a_back_pressure_plant_is_named_with_its_cost(tmp_path):
    table = market([{"alpha": 60, "beta": 1}] * 2, [{"m": 3, "n": 5}], awards="sealed")
    table["la"][0]["heat"] = table["la"][1]["heat"] = {"alpha": 30, "beta": 1}
    table["esp"].append({"name": "chp", "chp": {"n": 55, "max": 41.5, "ratio": 0.8}})
    dadp.run(dadp.build(**table), tmp_path / "run")
    audit = dadp.audit(tmp_path / "run/etc", known=register(tmp_path, "name,capacity\nchp,41.5"))
    assert figures(audit, "n", named=True) == {"chp": 55}


@pytest.mark.parametrize("seed", range(6))
def test_every_piece_of_a_random_day_is_true(tmp_path, seed):
    rng = random.Random(seed)
    plants = [(rng.randint(80, 600) / 10, rng.choice([30, rng.randint(5, 90)])) for _ in range(5)]
    store = {"capacity": 25, "power": rng.randint(20, 90) / 10, "charge_efficiency": 0.9}
    loads = [rng.uniform(0.05, 0.9) * sum(capacity for capacity, _ in plants) for _ in range(6)]
    table = market([fixed(loads), fixed(1)], flat(plants), periods=6, horizon=6, awards="sealed")
    table["esp"].append({"name": "store", "battery": store})
    dadp.run(dadp.build(**table), tmp_path)
    audit = dadp.audit(tmp_path / "etc")
    assert figures(audit, "capacity")
    for piece in figures(audit, "capacity"):
        tied = [capacity for capacity, cost in plants if cost == approx(piece["n"])]
        sums = [sum(own) for count in range(5) for own in combinations(tied, count + 1)]
        assert any(piece["capacity"] == approx(total, rel=2e-3) for total in sums)
    assert all(piece["power"] == approx(store["power"], 0.1) for piece in figures(audit, "power"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("plant,size\na,1\n", "`name` and `capacity`"),
        ("name,capacity\na,much\n", "line 2: `capacity` 'much' is not a number"),
        ("name,capacity\na,-1\n", "line 2: `capacity` is -1"),
        ("name,capacity\na,23,7\n", "line 2: it has more cells"),
        ("name,capacity,max\na,1,2\n", "two columns"),
        ("name,capacity\na,\n", "no row has a name and a capacity"),
    ],
)
def test_a_bad_register_is_refused(tmp_path, text, words):
    with pytest.raises(dadp.InputError, match=words):
        load_register(register(tmp_path, text))


def test_a_missing_register_is_refused(three):
    assert "nowhere.csv" in cli("audit", three, "--known", "nowhere.csv", status=2).stderr
