"""The ETC's result against a central solver, and the markets that the paper does not cover."""

import os
import random

import oracle
import pytest
from helpers import cleared, cli_json, fixed, market, quantities, read_csv, reference

import dadp
from deploy.scenario.synthetic import KINDS, random_market

SEEDS = int(os.environ.get("DADP_SEEDS", 25))


def assert_optimal(table, most_rounds=40):
    auction = dadp.run(dadp.build(**table)).auctions[0]
    result, got = auction.markets[0], quantities(auction.markets[0])
    agents = [(role, entry) for role in ("la", "esp") for entry in table[role]]
    status, price, best = oracle.clear([(role, entry["power"]) for role, entry in agents])
    assert (result.status, auction.absent) == (status, [])
    assert auction.rounds <= most_rounds
    assert result.budget == 0
    if status != "no_trade":
        assert result.price == pytest.approx(price, rel=1e-6, abs=1e-9)
    if status == "cleared":
        welfare = [
            sum(
                oracle.welfare_of(role, e["power"], q)
                for (role, e), q in zip(agents, column, strict=True)
            )
            for column in (best, [got[entry["name"]] for _, entry in agents])
        ]
        assert welfare[1] == pytest.approx(welfare[0], abs=1e-6 * (abs(price) or 1) * result.volume)
        for _, entry in agents:
            limits = entry["power"].get("min", 0), entry["power"].get("max", 1e12)
            assert (
                limits[0] - 1e-13 * result.volume
                <= got[entry["name"]]
                <= limits[1] + 1e-13 * result.volume
            )


@pytest.mark.parametrize("kind", [*KINDS, "steps"])
@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_markets_reach_the_optimum(kind, seed):
    rng = random.Random(seed)
    most = rng.choice([3, 8, 30, 200])
    sizes = rng.randint(1, most), rng.randint(1, most)
    scales = 10 ** rng.uniform(-3, 7), 10 ** rng.uniform(-5, 3)
    assert_optimal(random_market(seed, *sizes, kind, *scales))


@pytest.mark.parametrize("seed", range(4 * SEEDS))
def test_round_numbers_with_their_ties_and_ranges(seed):
    rng = random.Random(seed)

    def limits(side):
        low = rng.choice([0, 0, 0, 10, 20])
        return {
            "min": low,
            "max": low + rng.choice([0, 10, 10, 20, 50, 1e9 if seed % 2 == side else 50]),
        }

    bends = [0, 0, 0.5, 1]
    las = [
        limits(0) | {"alpha": rng.choice([5, 10, 20, 50, 100]), "beta": rng.choice(bends)}
        for _ in range(rng.randint(1, 5))
    ]
    esps = [
        limits(1) | {"n": rng.choice([-20, 0, 10, 20, 50]), "m": rng.choice(bends)}
        for _ in range(rng.randint(1, 5))
    ]
    assert_optimal(market(las, esps), most_rounds=150)


@pytest.mark.thorough
def test_reference_tables_clear_through_sockets(tmp_path):
    for answer in read_csv(reference("answers.csv")):
        path = reference("cases", f"{answer['case']}.csv")
        auction = cli_json("run", path, "--workers", 2, "--out", tmp_path / path.stem)["auctions"][
            0
        ]
        result = auction["markets"][0]
        assert result["price"] == pytest.approx(float(answer["price"]), abs=1e-6)
        assert result["volume"] == pytest.approx(float(answer["volume"]), abs=1e-4)
        assert auction["rounds"] <= 12
        got, welfare = {trade["name"]: trade["quantity"] for trade in result["trades"]}, 0
        for row in read_csv(path):
            entry = {key: float(text) for key, text in list(row.items())[2:] if text}
            welfare += oracle.welfare_of(row["role"], entry, got[row["name"]])
        assert welfare == pytest.approx(float(answer["value"]) - float(answer["cost"]), abs=1e-3)


BUYER, SELLER = {"alpha": 100, "beta": 1}, {"m": 0.5, "n": 10}


def block(size, price):
    return {"n": price, "max": size}


@pytest.mark.parametrize("algorithm", ["single-loop", "nested"])
@pytest.mark.parametrize(
    ("las", "esps", "status", "price", "awards"),
    [
        ([BUYER], [SELLER], "cleared", 40, [30, 30]),
        ([{"alpha": 5, "beta": 1}], [SELLER], "no_trade", None, [0, 0]),
        ([BUYER, BUYER], [], "no_trade", None, [0, 0]),
        ([], [SELLER], "no_trade", None, [0]),
        ([fixed(30), fixed(10)], [block(20, 5)], "shortage", 10_000, [15, 5, 20]),
        ([fixed(10)], [fixed(30), fixed(10)], "surplus", -500, [10, 7.5, 2.5]),
        ([fixed(10)], [{"m": 0.5, "n": -30}], "cleared", -20, [10, 10]),
        ([fixed(10)], [block(50, 0)], "cleared", 0, [10, 10]),
        ([fixed(10)], [block(10, 18), block(15, 26.5)], "cleared", 18, [10, 10, 0]),
        ([fixed(10)], [fixed(10)], "cleared", 0, [10, 10]),
        ([fixed(10)], [fixed(10), block(5, 7)], "cleared", 0, [10, 10, 0]),
    ],
)
def test_markets_that_the_paper_does_not_cover(las, esps, status, price, awards, algorithm):
    result = cleared(market(las, esps, algorithm=algorithm))
    assert result.status == status
    assert result.price == (None if price is None else pytest.approx(price, abs=1e-5))
    assert [trade.quantity for trade in result.trades] == pytest.approx(awards, abs=1e-5)
    assert result.budget == 0


def test_a_range_that_reaches_the_floor_but_not_zero_gives_its_top():
    result = cleared(market([fixed(10)], [fixed(10), block(5, -30)]))
    assert (result.status, result.price) == ("cleared", pytest.approx(-30))


@pytest.mark.parametrize("algorithm", ["single-loop", "nested"])
@pytest.mark.parametrize(
    ("table", "status", "price", "volume"),
    [
        (market([BUYER], [{"m": 1, "n": 10}], price_cap=40), "shortage", 40, 15),
        (market([BUYER], [{"m": 0.1, "n": 10}], price_floor=40), "surplus", 40, 30),
        (market([BUYER | {"max": 100}], [block(200, -20)]), "cleared", -20, 100),
    ],
)
def test_elastic_markets_at_the_bounds_and_below_zero(table, status, price, volume, algorithm):
    result = cleared(table | {"algorithm": algorithm, "max_rounds": 5000})
    assert (result.status, result.price, result.volume) == (
        status,
        pytest.approx(price),
        pytest.approx(volume),
    )


def test_short_sides_are_noted():
    notes = " ".join(cleared(market([BUYER], [SELLER, SELLER])).notes)
    assert "virtual sellers" in notes
    assert "virtual buyer" in notes
    assert cleared(market([BUYER] * 2, [SELLER] * 3)).notes == []


def test_identical_agents_get_identical_awards_in_any_order():
    esps = [block(7, 20), SELLER, block(7, 20), block(7, 20)]
    first, second = (cleared(market([fixed(20)], order)) for order in (esps, esps[::-1]))
    twins = [first.trades[k] for k in (1, 3, 4)] + [second.trades[k] for k in (1, 2, 4)]
    assert len({(round(t.quantity, 9), t.payment) for t in twins}) == 1
    assert twins[0].quantity == pytest.approx(10 / 3)


def test_tied_steps_are_shared_pro_rata():
    esps = [{"steps": [[10, 10], [10, 20]]}, {"steps": [[30, 20], [5, 50]]}]
    result = cleared(market([{"steps": [[18, 90], [4, 15]]}], esps))
    assert result.price == 20
    assert quantities(result) == pytest.approx({"LA1": 18, "ESP1": 12, "ESP2": 6})


def test_at_the_round_limit_nothing_is_settled():
    run = dadp.run(dadp.build(**market([BUYER], [SELLER | {"max": 35}], max_rounds=2)))
    result = run.auctions[0].markets[0]
    assert (result.status, result.price, result.trades) == ("not_converged", None, [])
    assert result.residuals["balance"] > 0.1
    assert run.statements() == []


def test_a_period_starts_from_the_last_result():
    first, second = dadp.run(
        dadp.build(**market([BUYER] * 2, [{"m": 0.7, "n": 11, "max": 30}] * 3, periods=2))
    ).auctions
    assert second.rounds == 3 < first.rounds
    assert second.markets[0].price == first.markets[0].price
