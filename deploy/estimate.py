"""What a local run will take in time, memory and disk, from its scenario alone.

Lengths of messages follow from the protocol. The other constants are fitted to runs on the
machine of `docs/performance.md`, and `dadp bench commands` sets them beside a measurement.
"""

import logging
import math
import os
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from agents.participant import Participant
from dadp_io.errors import InputError
from dadp_io.host.disk import disk_at
from deploy import footprint
from deploy.scenario import Scenario
from deploy.scenario.sides import can_be
from protocol.terms import Rules

logger = logging.getLogger(__name__)

OWN_PROCESS_UP_TO = 64
"""Agents. Above this they share workers."""
PER_WORKER = 500
MB = 1e6
MOST_FRAMES = 100 * MB
"""A local run whose masked frames would take more keeps their sums and digests instead."""
AT_LEAST = 0.6
"""The runs that were measured took more than this share of their estimated memory and disk."""

_US = 1e-6
_PROCESS_BYTES = {False: 38 * MB, True: 56 * MB}
"""Of a service before it has done anything, by whether the market is blind."""
_START_SECONDS = {False: 0.2, True: 0.35}
_RECORD_BYTES = 130
"""What a message's head and its record in a log add to its figures."""
_FOLDER_BYTES = 4000
_PAPER_ROUNDS = {"single-loop": (7, 12), "nested": (150, 250)}
"""In which an agent is asked, without heat pumps and with them."""


class Estimate(NamedTuple):
    """An estimate says what a run will take on this machine."""

    seconds: float
    """Without any waiting for gates on the clock."""
    memory: float
    """Bytes, of all processes together."""
    disk: float
    keeps_sums: bool
    """Whether the logs hold sums and digests in place of masked frames."""
    frames: float
    """The bytes that whole masked frames take, or would take."""

    def __str__(self) -> str:
        return (
            f"about {time_text(self.seconds)}, {size_text(self.memory)} of memory and "
            f"{size_text(self.disk)} of disk"
        )

    def to_json(self) -> dict[str, object]:
        """Return the figures as JSON has them, rounded and with sizes in MB."""
        sizes = {"memory_mb": round(self.memory / MB), "disk_mb": round(self.disk / MB, 1)}
        kept = "sums" if self.keeps_sums else "frames"
        return {"seconds": round(self.seconds, 1), **sizes, "log_masked": kept}

    def sums_note(self) -> str:
        """Return the note that tells a user why the logs keep no whole masked frames."""
        return (
            f"Masked frames would take about {size_text(self.frames)}, so the ETC logs their sums "
            '(log_masked = "sums") and the agents their digests. The audit loses nothing by that.'
        )


class _Load(NamedTuple):
    """This is the work, memory and disk of one auction."""

    etc_seconds: float
    agent_seconds: float
    etc_memory: float
    agent_memory: float
    disk: float
    frames: float = 0.0
    sums: float = 0.0
    """The bytes that stand in for the frames."""


def estimate(scenario: Scenario, processes: int, elsewhere: int = 0) -> Estimate:
    """Return the time, memory and disk that a scenario's run will take.

    The agents have so many `processes` here, or `elsewhere`. With none, they share the ETC's.
    """
    rules, agents = scenario.rules, len(scenario.participants)
    blind = rules.algorithm == "blind"
    auctions = count_auctions(rules)
    load = _blind(scenario) if blind else _paper(scenario)
    keeps_sums = auctions * load.frames > MOST_FRAMES
    disk = auctions * (load.disk + (load.sums if keeps_sums else load.frames))
    # Rounds go by turns, so the ETC's work adds to the agents' more than it overlaps with it.
    shared = elsewhere or min(processes, cores()) or 1
    seconds = auctions * (load.etc_seconds + load.agent_seconds / shared)
    seconds += _START_SECONDS[blind] * (3 + processes / shared) + agents * 2000 * _US
    memory = _PROCESS_BYTES[blind] * (2 + processes) + load.etc_memory
    memory += 0 if elsewhere else load.agent_memory
    disk += agents * _FOLDER_BYTES + 0.1 * MB
    return Estimate(seconds, memory, disk, keeps_sums, auctions * load.frames)


def count_auctions(rules: Rules) -> int:
    """Return how many auctions settle the market's periods."""
    length = 24 / rules.period_hours if rules.horizon == "day" else rules.horizon
    return math.ceil(rules.periods / length)


def _paper(scenario: Scenario) -> _Load:
    rules, agents = scenario.rules, len(scenario.participants)
    lines = sum(len(each.markets) for each in scenario.participants)
    tied = any(each.heat_pump for each in scenario.participants)
    rounds = _PAPER_ROUNDS[rules.algorithm][tied]
    bulletins = {"none": 0, "final": 1}.get(rules.publish_bids, rounds)
    messages = agents * (rounds + 4)  # with the entry, the award and what they cause
    published = bulletins * agents * lines * 20
    disk = 2 * (messages * 2 * _RECORD_BYTES + lines * rounds * 130) + published + lines * 1200
    seconds = messages * 70 * _US + published * 0.01 * _US
    waits = (10_000 + rounds * 2000) * _US  # for the disk, and for processes to wake
    return _Load(seconds + waits, 1.5 * seconds, agents * 45e3, agents * 100e3, disk)


def _blind(scenario: Scenario) -> _Load:
    from protocol.blind import fixed_point, masks, sums

    rules, everyone = scenario.rules, scenario.participants
    agents, periods = len(everyone), min(rules.longest_auction, rules.periods)
    settled = min(rules.longest_auction - rules.lookahead, rules.periods)
    carriers = len({carrier for each in everyone for carrier in each.markets})
    is_heat_sold = any(can_be(each, "heat", "seller") for each in everyone)
    products, sealed = (carriers if is_heat_sold else 1) * periods, rules.awards == "sealed"
    groups = Counter(rules.group_of(scenario.nodes.get(each.name)) for each in everyone)
    pairs = sum(size * masks.neighbour_count(size) for size in groups.values())
    shape = footprint.Shape(
        [*groups.values()],
        products // periods,
        settled,
        periods,
        True,
        sealed,
        len(rules.all_lines),
    )
    iterations = shape.iterations
    longest = fixed_point.WIDTH * sums.length("respond", products)
    vectors, messages = footprint.frame_bytes(shape), agents * shape.rounds
    deals = agents * carriers * settled
    grid = len(rules.all_lines) * periods

    etc, agent = footprint.of_etc(shape, "digests"), footprint.of_agent(shape, "digests")
    bill = agent.books / 2 if sealed else 0.0
    disk = etc.log + etc.books + agents * (agent.log + agent.books + bill)
    sizes = [_problem(each, periods) for each in everyone]
    algebra = sum(rows * (60 + products) for rows, _ in sizes)
    agent_seconds = _US * (
        messages * 250
        + pairs * (60 + vectors * 0.0003)
        + iterations * (algebra * 0.12 + agents * longest * 0.003)
        + deals * (200 if sealed else 60)
    )
    etc_seconds = _US * (
        messages * 70 + agents * vectors * 0.002 + deals * 70 + grid * iterations * 10
    )
    matrices = sum(8 * (rows + columns) * (2 * rows + 3 * products) for rows, columns in sizes)
    return _Load(
        etc_seconds,
        agent_seconds,
        30 * MB + agents * (50e3 + 3 * longest) + len(groups) * 2 * longest + deals * 1500,
        agents * (150e3 + 2 * longest) + pairs * 1500 + matrices + deals * 1500,
        disk,
        2 * agents * vectors,
        footprint.of_etc(shape, "sums").log - etc.log,
    )


def _problem(participant: Participant, periods: int) -> tuple[int, int]:
    """Return about how many rows and quantities an agent's own problem has."""
    curves = [spec for _, spec in participant.all_curves.values()]
    devices, ramps = len(participant.devices), sum(spec.ramp is not None for spec in curves)
    return periods * (devices + ramps), periods * (len(curves) + 3 * devices + ramps)


def usual_processes(agents: int, most: int = PER_WORKER) -> int:
    """Return the default number of processes for agents, if one can hold `most` of them."""
    shared = max(cores(), math.ceil(agents / min(PER_WORKER, most)))
    return agents if agents <= OWN_PROCESS_UP_TO else min(shared, OWN_PROCESS_UP_TO * 4)


def cores() -> int:
    """Return how many cores this process may use, which in a batch job is not all of them."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return own or 1


def memory_here() -> float:
    """Return the bytes of this machine or its container, or infinity if they are not known."""
    limits = [math.inf]
    with suppress(KeyError, ValueError, OSError):
        limits.append(vars(os)["sysconf"]("SC_PHYS_PAGES") * vars(os)["sysconf"]("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text("ascii")))
    return min(limit for limit in limits if limit > 0)


def shortfalls(needs: Estimate, out: Path | None, share: float = 1.0) -> list[str]:
    """Return a sentence for each of memory and disk that is short of this share of `needs`.

    Without `out` nothing is written, so the disk is not checked.
    """
    found = []
    memory = memory_here()
    if share * needs.memory > memory:
        found.append(
            f"the run needs about {size_text(needs.memory)} of memory, and this machine has "
            f"{size_text(memory)}. Shorten `horizon`, use fewer --workers, or use --cluster."
        )
    if out and share * needs.disk > (free := disk_at(out)):
        found.append(
            f"the run needs about {size_text(needs.disk)} of disk, and {size_text(free)} are free "
            f"at {out}. Make room, choose another --out, or clear fewer `periods`."
        )
    return found


def check_fit(needs: Estimate, out: Path | None) -> None:
    """Refuse a run that cannot fit. Warn of one that may not, and of one without whole frames."""
    if faults := shortfalls(needs, out, AT_LEAST):
        raise InputError(*faults)
    for doubt in shortfalls(needs, out):
        logger.warning("It may not fit: %s", doubt)
    if out and needs.keeps_sums:
        logger.warning("%s", needs.sums_note())


def size_text(size: float) -> str:
    """Return bytes in MB, GB or TB, to two digits since they are an estimate."""
    unit, factor = next((u, f) for u, f in _SIZES if size >= f or f == MB)
    return f"{_two_digits(max(size / factor, 0.1))} {unit}"


def time_text(seconds: float) -> str:
    """Return seconds in the unit that suits them, to two digits."""
    unit, factor = next((u, f) for u, f in _TIMES if seconds >= 1.75 * f or f == 1)
    return f"{_two_digits(max(round(seconds / factor), 1))} {unit}"


_SIZES = ("TB", 1e12), ("GB", 1e9), ("MB", MB)
_TIMES = ("days", 86_400), ("h", 3600), ("min", 60), ("s", 1)


def _two_digits(number: float) -> str:
    return f"{float(f'{number:.2g}'):,g}"
