"""The dotted names of every release keep working, and a user's files do not break them silently."""

import inspect
import os
import pickle
import pkgutil
import subprocess
import sys

import pytest
from helpers import ROOT

import dadp
from protocol.aliases import MOVED, MOVED_FUNCTIONS

PRINTED = """
agents.building.Building.heat_limits agents.building.Building.temperature_after
agents.curves.QuadraticCost agents.curves.QuadraticValue agents.subproblem.respond
agents.paper.subproblem.respond
dadp.InputError dadp.RunError dadp.audit dadp.bill dadp.build dadp.compare dadp.example dadp.load
dadp.misreport dadp.report dadp.run dadp.run_many dadp.settle dadp.sweep dadp.verify
dadp.audit.attacks.Replay dadp.audit.attacks.from_final_bids dadp.study.compare.compare
dadp.study.experiments.sweep dadp.study.games.kelly dadp.study.optimum.optimum
etc_server.auction.Auction etc_server.book.Book.announce etc_server.nested.Nested.adba
etc_server.nested.Nested.atc etc_server.nested.Nested.control_weights etc_server.nested.clear
etc_server.settlement.settle etc_server.single_loop etc_server.paper.book.Book.announce
etc_server.paper.nested.Nested.adba etc_server.paper.nested.Nested.atc
etc_server.paper.nested.Nested.control_weights etc_server.paper.nested.clear
etc_server.paper.settlement.settle etc_server.paper.single_loop
protocol.messages.DemandLine.bid protocol.messages.SupplyLine.bid protocol.pricing.PriceLine
protocol.paper.pricing.PriceLine
"""
"""By the manuals of releases 0.1, 0.2 and 0.3."""
NAMES = [*PRINTED.split(), *MOVED, *MOVED_FUNCTIONS]

AS_ATTRIBUTES = """
import importlib, sys, types
for dotted in sys.argv[1:]:
    top, *rest = dotted.split(".")
    found = importlib.import_module(top)
    for name in rest:
        if isinstance(vars(found).get(name), types.ModuleType):
            delattr(found, name)  # as if nothing had imported it yet
        found = getattr(found, name)
"""


def python(*words, cwd=ROOT, path=()):
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [*path, ROOT]))}
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=120)


def test_every_name_works_as_attributes():
    done = python("-c", AS_ATTRIBUTES, *NAMES)
    assert done.returncode == 0, done.stderr


def test_every_name_imports_and_an_old_one_gives_the_same_module():
    for name in NAMES:
        pkgutil.resolve_name(name)
    for old, new in MOVED.items():
        assert pkgutil.resolve_name(f"{old}:") is pkgutil.resolve_name(f"{new}:")
    from deploy.scenario.from_pypsa.attributes import KINDS

    import dadp.audit.attacks as attacks
    from deploy.scenario import load_scenario

    assert attacks.Replay is dadp.audit.attacks.Replay
    assert load_scenario is pkgutil.resolve_name("dadp.importers.loading:load_scenario")
    assert KINDS is pkgutil.resolve_name("dadp.importers.from_pypsa.attributes:KINDS")


def test_an_unknown_name_is_no_attribute():
    assert not hasattr(dadp, "nothing") and not hasattr(dadp.audit, "nothing")
    assert not hasattr(dadp, "__main__")


@pytest.mark.parametrize(("name", "first"), [("audit", "path"), ("report", "folder")])
def test_a_package_serves_as_the_function_of_its_name(name, first):
    function = pickle.loads(pickle.dumps(getattr(dadp, name)))
    assert next(iter(inspect.signature(function).parameters)) == first
    with pytest.raises(dadp.InputError, match=f"`{first}` is of type int"):
        function(**{first: 1})


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("agents.py", ["script.py"]),
        ("deploy/__init__.py", ["script.py"]),
        ("protocol.py", ["-m", "dadp", "demo"]),
        ("protocol.py", ["-c", "import agents.curves"]),
        ("etc_server.py", ["-m", "deploy.many_runs"]),
    ],
)
def test_a_users_file_that_hides_a_package_gets_one_message(tmp_path, file, words):
    (tmp_path / "script.py").write_text("import dadp")
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("print('it ran')")
    done = python(*words, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    assert line.startswith(f"dadp: {tmp_path / file.split('/')[0]} hides dadp's own package")
    assert "Rename it" in line


def test_a_child_process_passes_the_message_on(tmp_path, monkeypatch):
    (tmp_path / "agents.py").touch()
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, [tmp_path, ROOT])))
    with pytest.raises(dadp.RunError, match=r"agents\.py hides dadp's own package `agents`"):
        dadp.run(dadp.example("city"), in_process=False, workers=1)


EDITABLE = """
import sys
from importlib.machinery import PathFinder

class Editable:
    def find_spec(name, *_):
        return PathFinder.find_spec(name, [sys.argv[1]])

sys.path.remove(sys.argv[1])
sys.meta_path.insert(sys.meta_path.index(PathFinder) + 1, Editable)
import dadp, agents
print(dadp.example("city").rules.periods, agents.__file__)
"""


def test_a_folder_of_data_hides_nothing_even_in_an_editable_install(tmp_path):
    for name in ("agents", "deploy"):
        (tmp_path / name).mkdir()
    done = python("-c", EDITABLE, ROOT, cwd=tmp_path)
    assert done.stdout.endswith(f"{ROOT / 'agents' / '__init__.py'}\n"), done.stderr
