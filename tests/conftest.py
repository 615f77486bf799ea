import os
import random
import shutil

import pytest
from helpers import DADP, Started, distinctive
from hypothesis import HealthCheck, settings

import dadp
from agents.bidder import Bidder

# The tests run side by side, and BLAS threads that compete for a core are very slow.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the thorough tests in full")


def pytest_collection_modifyitems(config, items):
    """Of a thorough test with several cases, the first runs by default. Other such tests do not."""
    if config.getoption("--all"):
        return
    seen, left_out = set(), []
    for item in (item for item in items if item.get_closest_marker("thorough")):
        if item.function in seen or not hasattr(item, "callspec"):
            left_out.append(item)
        seen.add(item.function)
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def seeded_starts(monkeypatch):
    """Blind agents in the test's own process start from the same points in every run."""
    monkeypatch.setattr(Bidder, "entropy", staticmethod(random.Random(0).randbytes))


@pytest.fixture
def start(tmp_path):
    """Starts `dadp` with arguments in the background, and kills what is left at the end."""
    started = []

    def start(*args, prefix=(), **options):
        errors = tmp_path / f"process-{len(started)}.txt"
        started.append(Started([*prefix, *DADP, *args], errors, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished") / "run"
    dadp.run(dadp.build(**distinctive(periods=3)), out)
    return out


@pytest.fixture
def run(finished_run, tmp_path):
    """A finished run folder that the test may damage."""
    return shutil.copytree(finished_run, tmp_path / "run")
