"""Arithmetic, scaling lines and networks in MATPOWER cases."""

import math

import pytest

import dadp
from dadp.importers.matpower import list_agents, read_matrices

CASE = """function mpc = pair
mpc.version = '2';
mpc.baseMVA = 30/3;
mpc.bus = [
  1 3 0  0 0 0 1 1 0 11/sqrt(3) 1 1.1 0.9;
  7 1 60 5 2 0 1 1 0 11/sqrt(3) 1 1.1 0.9;
];
mpc.gen = [1 0 0 Inf -Inf 1 10 1 200 0];
mpc.branch = [1 7 1 2 0 90 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 25 0];
mpc.bus_name = {'North (50%'; 'It''s #7'};
"""


def read(tmp_path, text):
    (tmp_path / "c.m").write_text(text)
    return read_matrices(tmp_path / "c.m")


@pytest.mark.parametrize(
    ("cell", "value"),
    [("120/2", 60), ("70 - 10", 60), ("3 * (4 + 1)", 15), ("-2^2", -4), ("2^-1", 0.5)],
)
def test_arithmetic_in_a_cell(tmp_path, cell, value):
    bus = read(tmp_path, CASE.replace("60 5", f"{cell} -5")).bus[1]
    assert bus[2:4] == [value, -5]
    assert bus[9] == 11 / math.sqrt(3)


@pytest.mark.parametrize(
    ("code", "load"),
    [
        ("pf = 0.9; mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));", 60),
        ("pf = 0.9;\nmpc.bus(:, PD) = mpc.bus(:, PD) * pf;", 54),
        ("[PQ, PV, ...\n PD] = idx_bus;\nmpc.bus(:, [PD QD]) = mpc.bus(:, [PD, QD]) / 1e3;", 0.06),
        ("mpc.bus(:, 3:4) = 1.5 .* mpc.bus(:, 3:4);", 90),
        ("mpc.bus(end, 3) = 12;", 12),
        ("mpc.bus(:, PD) *= 2;", 120),
        ("peak = 0;\nif peak\n mpc.bus(k, PD) = other(1);\nend", 60),
        ("peak = 0;\nif peak, mpc.bus(2, PD) = 1; else\n mpc.bus(2, PD) = 2; end", 2),
        ("mpc.bus(:, VM) = other(1);", 60),
        ("return;\nmpc.bus(2, PD) = 1;", 60),
    ],
)
def test_scaling_lines_are_followed(tmp_path, code, load):
    assert read(tmp_path, CASE + code).bus[1][2] == pytest.approx(load)


@pytest.mark.parametrize(
    "code",
    [
        "mpc.bus(:, PD) = mpc.bus(:, PD) * unknown;",
        "f = 2; f = other(f); mpc.bus(:, PD) = mpc.bus(:, PD) * f;",
        "for k = 1:2, mpc.bus(:, PD) = mpc.bus(:, PD) * 2; end",
        "if nargin > 0, mpc.bus(2, PD) = 1; end",
        "mpc.bus(2, :) = [];",
        "mpc = scale_load(2, mpc);",
        "mpc.bus(:, QD) = other(1); mpc.bus(:, PD) = mpc.bus(:, QD);",
    ],
)
def test_other_code_is_refused(tmp_path, code):
    with pytest.raises(dadp.InputError, match="`bus`"):
        read(tmp_path, CASE + code)


def test_ohms_become_per_unit(tmp_path):
    code = """Vbase = mpc.bus(1, BASE_KV) * 1e3; Sbase = mpc.baseMVA * 1e6;
    mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);"""
    case = read(tmp_path, CASE + code)
    assert (case.base_mva, case.network_fault, case.dcline) == (10, None, [])
    assert case.branch[0][3] == pytest.approx(2 * 30 / 121)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CASE + "mpc.branch(:, RATE_A) = other(1);", "line 12: code changes `branch`"),
        (CASE.replace("1 7 1 2 0 90", "1 7"), "line 9: a row of `branch`"),
        (CASE.replace("mpc.baseMVA", "other"), "no `baseMVA`"),
    ],
)
def test_a_network_that_cannot_be_read_stops_only_those_who_want_it(tmp_path, text, words):
    assert words in read(tmp_path, text).network_fault
    assert dadp.run(tmp_path / "c.m").markets()[0]["price"] == pytest.approx(25)
    with pytest.raises(dadp.InputError, match=words):
        dadp.load(tmp_path / "c.m", network=True)


def test_nodes_and_shunts(tmp_path):
    case, notes = read(tmp_path, CASE), []
    seller, buyer = (a.entry for a in list_agents(tmp_path / "c.m", case, [], notes, True))
    assert (seller["node"], buyer["node"], buyer["power"]["max"]) == ("1", "7", 62)
    assert not any("network" in note for note in notes)
    scenario = dadp.load(tmp_path / "c.m", network=False)
    assert scenario.participants[1].curves["power"].max == 60
    assert "2 MW of shunt conductance" in scenario.notes[1]
    with pytest.raises(dadp.InputError, match="only a MATPOWER case"):
        dadp.load(tmp_path / "plants.csv", network=True)
