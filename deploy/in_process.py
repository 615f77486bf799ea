"""The same state machines in one process, with function calls in place of sockets."""

import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from agents.account import Account, AccountEntry, Row
from agents.bidder import Bidder
from agents.custom import Strategy
from agents.inputs.config import load_agent
from agents.service.agent_folder import open_agent
from agents.service.plan_writer import PlanWriter
from agents.strategy.strategist import halting
from dadp_io.errors import RunError
from dadp_io.host.garbage import seldom_collecting
from dadp_io.host.limits import raise_descriptor_limit
from deploy.estimate import check_fit, estimate
from deploy.folders import ETC_FOLDER
from deploy.launcher import Progress, Stage
from deploy.scenario import Scenario
from etc_server.coordinator import Coordinator
from etc_server.ledger import Ledger
from etc_server.service.config import MARKET_FILE, load_market
from etc_server.service.etc_folder import open_etc
from etc_server.service.price_alarm import PriceAlarm
from etc_server.service.roster import Admission
from etc_server.service.status import write_status
from protocol.keys import Keys
from protocol.log import Log
from protocol.results import AuctionResult
from protocol.status import Listener, Warnings
from protocol.terms import ETC, Rules

FOREVER = 1e9


class Cleared(NamedTuple):
    """This is the outcome of a market that was cleared in memory."""

    auctions: list[AuctionResult]
    statements: dict[str, list[Row]]
    accounts: dict[str, list[AccountEntry]]
    """Each agent's entries, as in `state.jsonl`."""


class Traced(Cleared):
    """This outcome also has the ledger's rounds, which would be lost with the ledger."""

    rounds: list[dict[str, Any]]
    critical_path: float
    """As `exchange` returns it."""


def run_in_memory(scenario: Scenario) -> Traced:
    """Clear a scenario and write nothing."""
    scenario.check_ends()
    check_fit(estimate(scenario, 0), None)
    rules, keys = _without_waiting(scenario.rules), Keys.generate()
    auctions: list[AuctionResult] = []
    etc = keys.card(ETC, "etc")
    bidders = [
        Bidder(
            p,
            Keys.generate(),
            etc,
            scenario.allows.get(p.name, rules.publish_bids),
            Account(p.role),
            Log(),
            time.monotonic,
        )
        for p in scenario.participants
    ]
    roster = [
        Admission(b.keys.card(b.name, b.participant.role), scenario.nodes.get(b.name))
        for b in bidders
    ]
    with closing(Ledger()) as ledger:
        seconds = exchange(
            Coordinator(rules, keys, roster, ledger, Log(), time.time, auctions.append), bidders
        )
        rounds = ledger.rounds()
    statements = {bidder.name: bidder.account.rows for bidder in bidders}
    cleared = Traced(auctions, statements, {b.name: b.account.entries for b in bidders})
    cleared.rounds, cleared.critical_path = rounds, seconds
    return cleared


def run_in_folder(
    out: Path,
    agents: list[Path],
    progress: Progress,
    strategies: Mapping[str, Strategy] | None = None,
) -> None:
    """Clear a run folder, and leave the same files in it as separate processes would."""
    raise_descriptor_limit()
    config = load_market(out / ETC_FOLDER / MARKET_FILE)
    config = replace(config, rules=_without_waiting(config.rules))
    alarm, warnings = PriceAlarm({}), Warnings(config.folder)

    def settled(result: AuctionResult) -> None:
        alarm.add(result, coordinator)

    with ExitStack() as stack:
        stack.enter_context(closing(Listener("etc_server"))).party = warnings
        coordinator = stack.enter_context(open_etc(config, settled))
        bidders = [stack.enter_context(open_agent(load_agent(path))) for path in agents]
        for bidder in bidders:
            bidder.strategist.given = (strategies or {}).get(bidder.name)
        exchange(coordinator, bidders, progress)
        write_status(config.folder, coordinator, alarm, warnings.recent)
        for path, bidder in zip(agents, bidders, strict=True):
            PlanWriter(path.parent, bidder, shares_process=True).close()


def _without_waiting(rules: Rules) -> Rules:
    """Nobody here can be late, the gate of every period is already closed, and none has begun."""
    return replace(rules, join_timeout=FOREVER, bid_timeout=FOREVER, gate_closure=1e12, live=False)


def exchange(
    coordinator: Coordinator, bidders: list[Bidder], progress: Progress | None = None
) -> float:
    """Carry messages both ways until the market is done, and return its critical path.

    That is the processor time of the ETC plus the slowest agent's in each round, in seconds: what
    the market would take with a machine for each party, and no delay between them.
    """
    threads = _one_blas_thread() if coordinator.rules.algorithm == "blind" else nullcontext()
    with threads, halting(), seldom_collecting():
        return _carry(coordinator, bidders, progress)


def _one_blas_thread() -> AbstractContextManager[object]:
    """On a blind auction's small matrices, threads that compete are ten times slower than one."""
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, and only a loaded one is limited
    from threadpoolctl import threadpool_limits

    limited: AbstractContextManager[object] = threadpool_limits(1, "blas")
    return limited


def _carry(coordinator: Coordinator, bidders: list[Bidder], progress: Progress | None) -> float:
    by_name = {bidder.name: bidder for bidder in bidders}
    keys = {name: peer.card.transport_key for name, peer in coordinator.sessions.by_name.items()}
    for bidder in bidders:
        bidder.hello()
    critical_path = 0.0
    while True:
        began = time.thread_time()
        for bidder in bidders:
            outbox, bidder.outbox = bidder.outbox, []
            bidder.log.flush()
            for raw in outbox:
                coordinator.receive(keys[bidder.name], keys[bidder.name], raw)
        coordinator.step()
        coordinator.log.flush()
        critical_path += time.thread_time() - began
        if progress:
            round_ = coordinator.auction.round if coordinator.auction else 0
            progress(Stage(coordinator.period - 1, round_, coordinator.progress))
        post, coordinator.sessions.outbox = coordinator.sessions.outbox, []
        if coordinator.phase == "done":
            return critical_path
        if not post:
            raise RunError(f"period {coordinator.period}: an agent gave no valid answer.")
        spent, began = defaultdict[str, float](float), time.thread_time()
        for peer, _, raw in post:
            by_name[peer.card.name].receive(raw)
            ended = time.thread_time()
            spent[peer.card.name] += ended - began
            began = ended
        critical_path += max(spent.values())
