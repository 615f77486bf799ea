"""A store in a market that clears each period by itself."""

from helpers import cli, fixed, market, save

import dadp


def test_check_and_run_ask_for_a_horizon(tmp_path):
    table = market([fixed(5)], [{"n": 20, "m": 0.5}], periods=2)
    assert not dadp.build(**table).notes
    table["esp"].append({"name": "b", "battery": {"capacity": 10, "power": 5}})
    assert not dadp.build(**table, horizon=2).notes
    assert not dadp.build(**table, lookahead=1).notes
    path = save(table, tmp_path / "s.toml")
    assert "`horizon`" in cli("check", path).stdout
    assert "`horizon`" in cli("run", path, "--in-process", "--out", tmp_path / "r").stderr
