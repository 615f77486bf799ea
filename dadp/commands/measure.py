"""`dadp measure`."""

from argparse import Namespace

from agents.house.measurements import is_any_used, read_time, report
from dadp.commands.options import file_in
from dadp.commands.terminal import say
from dadp_io.errors import InputError


def measure(args: Namespace) -> int:
    """Report measured levels to an agent, which takes them up when it next plans."""
    levels: dict[str, str] = {}
    for word in args.levels:
        name, equals, value = word.partition("=")
        if not equals or name in levels:
            raise InputError(f"{word!r:.40}: give each level once, as in battery=54% car=31.")
        levels[name] = value
    folder = file_in(args.folder, "agent.toml").parent
    notes = report(folder, levels, read_time(args.at, folder) if args.at else None)
    for note in notes:
        say(f"note: {note}")
    if is_any_used(levels, notes):
        say("Reported. The agent takes it up when it next plans.")
    else:
        say("Nothing has changed.")
    return 0
