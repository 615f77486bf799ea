"""`dadp agent`."""

import os
import select
from argparse import Namespace
from pathlib import Path

from agents.account import STATE_FILE
from agents.inputs.config import AGENT_FILE, AgentConfig, Timing, load_agent
from agents.service.process import trade
from dadp.commands.options import file_in
from dadp_io.errors import InputError
from dadp_io.host.shutdown import Shutdown
from protocol.terms import MAX_PERIODS


def agent(args: Namespace) -> int:
    """Run one or more agents in this process, until the market ends or they are stopped."""
    shutdown = Shutdown(args.lifeline)
    listed = args.files_from.read_bytes().split(b"\0") if args.files_from else []
    paths = [*args.files, *(Path(os.fsdecode(path)) for path in listed)]
    configs = [_load(file_in(path, AGENT_FILE)) for path in paths]
    for config in configs:
        config.participant.check_code()
    trade(configs, shutdown, is_trial=args.lifeline is not None)
    if args.stay:
        select.select(shutdown.descriptors, [], [])
    return 0


def _load(path: Path) -> AgentConfig:
    """In a market that is under way, a gap in a series may lie in periods that are settled."""
    try:
        return load_agent(path)
    except InputError:
        if not path.with_name(STATE_FILE).exists():
            raise
        return load_agent(path, Timing(needed_from=MAX_PERIODS))
