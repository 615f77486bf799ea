"""PyPSA's CSV folders, as people edit them."""

import pytest
from helpers import reference

import dadp
from dadp.cli import main

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore")

FILES = {
    "buses.csv": "name\nNörd\n",
    "snapshots.csv": ",snapshot,objective,stores,generators\n0,early,2,2,2\n1,late,2,2,2\n",
    "generators.csv": "name,bus,p_nom,marginal_cost\nhydro,Nörd,1200.5,4\noil,Nörd,800,90.25\n",
    "loads.csv": "name,bus\ntown,Nörd\n",
    "loads-p_set.csv": "snapshot,town\nearly,1000.5\nlate,1500\n",
}
HEADER = "name,bus,p_nom,marginal_cost\n"


def folder(tmp_path, changed=None):
    files = {name.lower(): (name, text) for name, text in (FILES | (changed or {})).items()}
    for name, text in files.values():
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return tmp_path


@pytest.mark.parametrize(
    "changed",
    [
        {
            "generators.csv": "marginal_cost,p_nom,bus,name\n4,1200.5,Nörd,hydro\n"
            "90.25,800,No\u0308rd ,oil\n,,,\n",
            "snapshots.csv": "generators,objective,snapshot\n2,2,early\n2,2,late\n",
        },
        {
            "Generators.CSV": "Plants\n\nName;Bus;P nom;Marginal cost;active\nhydro;Nörd;1.200,5;4;"
            "yes\noil;Nörd;800;90,25;\nold;Nörd;;1;false \n".encode("cp1252"),
            "loads-p_set.csv": "snapshot\ttown\r\nearly\t1000,5\r\nlate\t1500\r\n",
        },
    ],
    ids=["in another order", "from a spreadsheet"],
)
def test_an_edited_folder_clears_as_the_exported_one(tmp_path, changed):
    run = dadp.run(folder(tmp_path, changed))
    assert [row["price"] for row in run.markets()] == pytest.approx([4, 90.25])
    sold = {(row["name"], row["period"]): row["quantity"] for row in run.trades()}
    assert (sold["hydro", 1], sold["hydro", 2], sold["oil", 2]) == pytest.approx((2001, 2401, 599))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("generators.csv", HEADER + "hydro,Nörd,,4\n", "line 2: hydro has no `p_nom`"),
        ("generators.csv", HEADER + "hydro,Nörd,12 MW,4\n", "line 2: `p_nom` '12 MW' is not a"),
        ("generators.csv", HEADER + "hydro,Nörd,12,5,4\n", "line 2: it has more cells"),
        ("generators.csv", HEADER + "a,Nörd,1,4\na,Nörd,2,4\n", "line 3: 'a' is in line 2 too"),
        ("generators.csv", "bus,p_nom\nNörd,1\n", "no column is headed `name`"),
        ("generators.csv", "name,bus,p_nom (kW)\na,Nörd,1\n", "heading `p_nom (kW)`"),
        ("generators.csv", "name,bus,active\na,Nörd,off\n", "`active` is 'off'"),
        ("generators.csv", 'name,bus,carrier\na,Nörd,"gas\nb,Nörd,oil\n', "quote is not closed"),
        ("loads-p_set.csv", "snapshot,town\nlate,1500\nearly,1000\n", "not in the order"),
        ("loads-p_set.csv", "snapshot,town\nearly,1000\n", "one row for each row of snapshots"),
        ("loads-p_set.csv", "town\n1000\n1500\n", "its first column is 'town'"),
        ("loads-p_set.csv", "snapshot,town\nearly,inf\nlate,1\n", "infinite in snapshot 1"),
        ("snapshots.csv", "snapshot,objective\nearly,1\nlate,1\n", "have no `generators`"),
        ("snapshots.csv", "name,objective,generators\nearly,1,\nlate,1,1\n", "not all numbers"),
    ],
)
def test_what_pypsa_would_misread_is_refused_with_its_cause(tmp_path, name, text, cause):
    with pytest.raises(dadp.InputError) as raised:
        dadp.load(folder(tmp_path, {name: text}))
    assert cause in str(raised.value)


def test_a_default_and_a_misnamed_file_are_named(tmp_path):
    changed = {"generators.csv": HEADER + "hydro,Nörd,2000,\n", "storage-units.csv": "name\n"}
    assert [(note.code, note) for note in dadp.load(folder(tmp_path, changed)).notes] == [
        ("default-taken", "generators.csv: an empty `marginal_cost` is 0, as in PyPSA: hydro"),
        (
            "unused-file",
            "warning: storage-units.csv: PyPSA reads no file of this name. Did you mean "
            "`storage_units`?",
        ),
    ]


def test_an_ambiguous_number_needs_the_decimal_mark(tmp_path, capsys):
    source = folder(tmp_path, {"generators.csv": "name;bus;p_nom\nhydro;Nörd;1.500\n"})
    command = ["import", str(source), "--out", str(tmp_path / "out")]
    assert main(command) == 2
    assert "'1.500' may be 1.5 or 1500" in capsys.readouterr().err
    assert main([*command, "--decimal", "comma"]) == 0
    assert "max = 3000" in (tmp_path / "out" / "scenario.toml").read_text()


def test_an_export_reads_as_the_network_itself(tmp_path):
    network = pypsa.Network()
    network.set_snapshots(range(2))
    network.add("Bus", ["a b", "c;d"])
    route = "LINESTRING (" + "1.5 2.5, " * 20_000 + "0 0)"
    network.add("Link", "cable", bus0="a b", bus1="c;d", p_nom=5, route=route)
    network.add("Generator", ['"x", y', "z", "z "], bus="a b", p_nom=[1e-5, 4, float("inf")])
    network.add("Load", "town", bus="c;d", p_set=[0.125, 1.125])
    network.export_to_csv_folder(tmp_path)
    read, direct = dadp.load(tmp_path, name="n"), dadp.load(network, name="n")
    assert (read.rules, read.participants) == (direct.rules, direct.participants)


def test_the_reported_folders():
    for name in ("pypsa-name-not-first", "pypsa-semicolons"):
        run = dadp.run(reference("faults", "imports", name))
        sold = {row["name"]: row["quantity"] for row in run.trades()}
        assert sold == pytest.approx({"wind": 1100, "coal": 300, "gas": 100.5, "town": 1500.5})
    with pytest.raises(dadp.InputError, match="wind has no `p_nom`"):
        dadp.load(reference("faults", "imports", "pypsa-empty-capacity"))
