"""An agent's process: sockets and the clock around one bidder, or around many in a worker."""

import gc
import selectors
import time
from contextlib import ExitStack, closing

from agents.inputs.config import AgentConfig
from agents.service.agent_folder import open_agent
from agents.service.connection import Connection
from agents.service.plan_writer import PlanWriter
from agents.service.status import StatusFile, Turns
from agents.strategy.strategist import halting
from dadp_io.errors import InputError, RunError
from dadp_io.host.limits import most_polled
from dadp_io.host.shutdown import Shutdown
from protocol.channel import new_context
from protocol.status import Listener

TICK_SECONDS = 0.1
HANDSHAKES = 100
"""A worker has at most so many under way, so that a crowd does not time out at the ETC's door."""


def most_agents() -> int:
    """Return how many agents one process can poll: each has two sockets, the shutdown one."""
    return (most_polled() - 1) // 2


def trade(configs: list[AgentConfig], shutdown: Shutdown, is_trial: bool = False) -> None:
    """Run agents, each with its own key and connection, until the last period is settled.

    In a trial, which is a run that someone waits for, a fault of a strategy ends them all.
    """
    if len(configs) > most_agents():
        raise InputError(
            f"One process can run {most_agents()} agents on this system. Start several."
        )
    context = new_context(3 * len(configs))
    with ExitStack() as stack:
        # A warning may quote an agent's file, so it must reach that agent's folder and no other.
        listener = stack.enter_context(closing(Listener("agents")))
        parts = []
        for config in configs:
            status = StatusFile(config.folder)
            listener.party = status.warnings
            status.bidder = bidder = stack.enter_context(open_agent(config))
            bidder.fallback.missed, bidder.strategist.halts = status.earlier.missed, is_trial
            stack.callback(status.close)  # while the folder is still held
            plan = PlanWriter(config.folder, bidder, shares_process=len(configs) > 1)
            stack.callback(_close, plan, status, listener)
            parts.append((config, bidder, status, plan))
        stack.callback(context.destroy)
        try:
            with halting():
                _loop([Connection(context, *each) for each in parts], shutdown, listener)
        except (InputError, RunError) as error:
            if listener.party:
                listener.party.add(str(error), time.time(), "stopped")
            raise
        finally:
            listener.party = None


def _close(plan: PlanWriter, status: StatusFile, listener: Listener) -> None:
    listener.party = status.warnings
    plan.close()
    listener.party = None


def _loop(live: list[Connection], shutdown: Shutdown, listener: Listener) -> None:
    turns = Turns(connection.status for connection in live)
    # zmq.Poller would look at every socket on every call.
    with selectors.DefaultSelector() as selector:
        for descriptor in shutdown.descriptors:
            selector.register(descriptor, selectors.EVENT_READ)
        for connection in live:
            client, own = connection.client, connection.status.warnings
            selector.register(client.monitor, selectors.EVENT_READ, (own, connection.read_events))
            selector.register(client.dealer, selectors.EVENT_READ, (own, connection.read_messages))
            listener.party = own
            connection.read_events()  # a socket signals only once it has been found empty
        gc.freeze()
        tick_at = 0.0
        while live:
            for key, _ in selector.select(max(tick_at - time.monotonic(), 0.0)):
                if key.data is None:
                    return
                listener.party, read = key.data
                read()
            if (now := time.monotonic()) >= tick_at:
                tick_at = now + TICK_SECONDS
                live = _tick(live, now, listener)
                turns.save_some()


def _tick(connections: list[Connection], now: float, listener: Listener) -> list[Connection]:
    """Do what is due, and return those that are not done."""
    live = [connection for connection in connections if not connection.bidder.done]
    room = HANDSHAKES - sum(
        connection.state in ("dialling", "shaking hands") for connection in live
    )
    for connection in live:
        listener.party = connection.status.warnings
        if connection.state == "new" and room > 0:
            room -= 1
            connection.dial(now)
        connection.tick(now)
    return live
