"""A warning stays in the status for as long as its cause does, and missed auctions are named."""

import json
import logging
from contextlib import closing

import pytest
from simulation import World
from street import street

from agents.inputs.config import Timing, load_agent
from agents.inputs.source import Source
from agents.missed import Missed, with_periods, without_periods
from agents.service.status import StatusFile
from protocol.status import LAPSE_SECONDS, Listener, Warnings, warn, withdraw

AGENT = 'name = "ash"\nrole = "la"\naddress = "127.0.0.1:1"\npower = { min = 1, max = %s }\n'


@pytest.fixture
def shown(tmp_path):
    with closing(Listener("agents")) as listener:
        listener.party = Warnings(tmp_path)
        yield listener.party


def codes(warnings):
    return {each.code for each in warnings.recent}


def test_a_state_stays_until_it_is_withdrawn_and_an_event_lapses(shown):
    logger = logging.getLogger("agents.somewhere")
    warn(logger, "unreachable", "no ETC")
    logger.warning("something happened")
    shown.lapse(shown.recent[0].time + LAPSE_SECONDS - 5)
    assert codes(shown) == {"unreachable", ""}
    shown.lapse(shown.recent[0].time + LAPSE_SECONDS + 5)
    assert codes(shown) == {"unreachable"}
    withdraw(logger, "unreachable")
    assert not shown.recent


def test_a_status_without_codes_and_missed_auctions_is_read(tmp_path):
    old = {"format": 1, "connected": True, "warnings": [{"text": "x", "time": 5, "count": 2}]}
    (tmp_path / "status.json").write_text(json.dumps(old))
    status = StatusFile(tmp_path)
    assert (status.warnings.recent[0].count, status.earlier.missed) == (2, ())


@pytest.mark.parametrize("restarts", [False, True])
def test_the_warning_of_broken_files_goes_when_they_are_mended(tmp_path, shown, restarts):
    (path := tmp_path / "agent.toml").write_text(AGENT % 1)
    source = Source(load_agent(path))
    path.write_text(AGENT % '"much"')
    source.fresh(Timing())
    assert codes(shown) == {"files"}
    path.write_text(AGENT % 1.0)
    (Source(load_agent(path)) if restarts else source).fresh(Timing())
    assert not shown.recent


def test_an_award_ends_the_warning_of_being_alone_and_the_missed_auctions_stay_named(shown):
    world = World(street(4, start="2025-03-01T00:00Z", live=True, gate_closure=600, lookahead=1))
    world.at(100, world.crash, "ETC", 2 * 3600 + 1200)
    world.run(2 * 3600 + 1000)
    assert codes(shown) == {"alone"}
    world.run(3 * 3600 + 300)
    assert not shown.recent
    assert world.bidders["ash"].fallback.missed == (Missed(2, 3),)


def test_a_late_award_takes_its_periods_out_of_the_missed_ones():
    spans = with_periods(with_periods((), range(3, 6), None), range(6, 9), None)
    assert without_periods(spans, range(4, 6)) == (Missed(3, 3), Missed(6, 8))
