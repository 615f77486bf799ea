"""The command line. Each command's module is imported only when it runs."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import get_args

from dadp.commands.reading import add_import_options, add_model_options, add_table_options
from dadp_io.errors import InputError, RunError
from dadp_io.host.files import printable
from dadp_io.host.garbage import seldom_collecting
from dadp_io.host.system import is_output_closed
from protocol.flow import KINDS
from protocol.terms import CARRIERS, PUBLICATIONS, ROLES, Algorithm, Awards, Settlement

Parser = argparse.ArgumentParser
_AddCommand = Callable[..., Parser]
"""It adds a command by its name, its module, its help and its groups of options."""


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)


def _span(text: str) -> range:
    first, _, last = text.partition("-")
    periods = range(_count(first), _count(last or first) + 1)
    if not periods:
        raise argparse.ArgumentTypeError(f"{text!r} ends before it begins")
    return periods


def _horizon(text: str) -> int | str:
    return text if text == "day" else _count(text)


def _json(parser: Parser) -> None:
    parser.add_argument(
        "--json", action="store_true", help="print one JSON document and nothing else"
    )


def _code(parser: Parser) -> None:
    parser.add_argument(
        "--allow-code", action="store_true", help="run the custom curves that the files name"
    )


def _rules(parser: Parser) -> None:
    parser.add_argument(
        "--algorithm",
        choices=get_args(Algorithm),
        help="default: single-loop, or blind where needed",
    )
    parser.add_argument("--settlement", choices=get_args(Settlement), help="default: balanced")
    parser.add_argument("--publish-bids", choices=PUBLICATIONS, help="default: none")
    parser.add_argument(
        "--horizon",
        type=_horizon,
        metavar="N",
        help="periods cleared together, or day (default: 1)",
    )
    parser.add_argument(
        "--awards", choices=get_args(Awards), help="of a blind market (default: open)"
    )
    parser.add_argument("--live", action="store_true", help="settle no period that has begun")


def _reading(parser: Parser) -> None:
    _code(parser)
    parser.add_argument(
        "--network", action="store_true", help="keep a MATPOWER case's lines, for nodal prices"
    )
    add_model_options(parser)
    add_table_options(parser)


def _scenario(parser: Parser) -> None:
    parser.add_argument(
        "scenario",
        type=Path,
        help="a .toml scenario, a .csv or .xlsx table, a .m case, a PyPSA folder or .nc file, or "
        "a pandapower .json",
    )
    _reading(parser)
    _rules(parser)


def _overwrite(parser: Parser) -> None:
    parser.add_argument(
        "--overwrite", "--force", action="store_true", help="replace an earlier run in --out"
    )


def _running(parser: Parser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder in runs/")
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--in-process", action="store_true", help="the same state machines, without sockets"
    )
    where.add_argument(
        "--workers", type=_count, metavar="N", help="agents share N processes (automatic above 64)"
    )
    add = parser.add_argument
    add("--cluster", metavar="tcp://HOST:PORT", help="run the agents on this Dask scheduler")
    add("--address", metavar="HOST:PORT", help="where its workers reach the ETC (default: found)")
    add("--listen", metavar="HOST:PORT", help="where the ETC listens, if that differs")
    _overwrite(parser)
    _json(parser)


def _service(parser: Parser) -> None:
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    parser.add_argument("--lifeline", type=int, help=argparse.SUPPRESS)


def _market(parser: Parser) -> None:
    parser.add_argument("market", type=Path, help="the ETC's folder or its market.toml")


def build_parser() -> Parser:
    """Return the parser of all commands. Each sets its `module`, and its function as `command`."""
    top = Parser(prog="dadp", description="A distributed electricity and heat market.")
    top.add_argument("--version", action="store_true", help="print the version")
    commands = top.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, module: str, text: str, *options: Callable[[Parser], None]) -> Parser:
        parser = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        parser.set_defaults(module=module, command=name)
        for add in options:
            add(parser)
        return parser

    _add_scenario_commands(command)
    _add_enrolment_commands(command)
    _add_party_commands(command)
    _add_companion_commands(command)
    _add_billing_commands(command)
    _add_audit_commands(command)
    _add_study_commands(command)
    return top


def _add_scenario_commands(command: _AddCommand) -> None:
    add = command(
        "demo", "run", "run a bundled example, audit it and write its report", _running, _rules
    ).add_argument
    add(
        "example",
        nargs="?",
        default="city",
        help="city (the default), winter-day, day-ahead, zones, district-heat or village",
    )
    command("run", "run", "run a scenario as processes, here or on a cluster", _scenario, _running)
    add = command(
        "check", "check", "validate an input file and show how it was read", _reading, _rules, _json
    ).add_argument
    add("file", type=Path, help="a scenario, a party's file, or meter readings")
    add("--tariff", type=Path, help="whose [meters] say how to read meter readings")
    command(
        "import",
        "importing",
        "write a PyPSA, pandapower or SimBench model as a scenario to edit",
        add_import_options,
        _rules,
    ).set_defaults(command="import_")


def _add_enrolment_commands(command: _AddCommand) -> None:
    add = command(
        "init",
        "enrol",
        "split a scenario into party folders, and start nothing",
        _scenario,
        _overwrite,
    ).add_argument
    add("--out", type=Path, metavar="DIR", required=True)
    add(
        "--address",
        metavar="HOST:PORT",
        help="where agents reach the ETC (default: 127.0.0.1:7411)",
    )
    add("--listen", metavar="HOST:PORT", help="where the ETC listens, if that differs")
    add("--compose", action="store_true", help="also write compose.yaml")
    add = command("keygen", "enrol", "make a party's keys, card and starter file").add_argument
    add("folder", type=Path)
    add("--role", choices=("etc", *ROLES), required=True)
    add("--name", help="an agent's name (default: the folder's)")
    add("--address", metavar="HOST:PORT", help="the ETC's (default: 127.0.0.1:7411)")
    add(
        "--awards",
        choices=get_args(Awards),
        help="the ETC's; or the loosest that an agent accepts (default: those that it has had)",
    )
    add(
        "--passphrase",
        action="store_true",
        help="encrypt the keys; asks, or reads DADP_PASSPHRASE_FILE",
    )
    add("--pilot", action="store_true", help="start from a live community, or a household of one")
    add("--timezone", metavar="ZONE", help="of a pilot's ETC, such as Europe/Berlin (default: UTC)")
    add = command("admit", "enrol", "put an agent's card on the roster", _market).add_argument
    add("card", type=Path)
    add("--fingerprint", help="refuse the card unless it has this one")
    add("--node", help="where it is connected, in a market with lines")
    add("--max-quantity", type=float, metavar="ENERGY", help="the most it may trade in a period")
    add = command("trust", "trust", "make an agent believe a neighbour's new card").add_argument
    add("folder", type=Path, help="the agent's")
    add("card", type=Path)
    add("--fingerprint", help="refuse the card unless it has this one")
    command("revoke", "enrol", "take an agent off the roster", _market).add_argument("name")
    command(
        "status", "status", "show who is connected, the period and the last prices", _market, _json
    )


def _add_party_commands(command: _AddCommand) -> None:
    add = command("etc", "etc", "run the ETC", _market, _rules, _service).add_argument
    add("--stay", action="store_true", help="after the last period, serve awards until stopped")
    add("--accept-loss", action="store_true", help="after a restore, go on without lost awards")
    add(
        "--bill",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="after a restore, take a former member's awards from its bill; repeatable",
    )
    add("--listen-fd", type=int, help=argparse.SUPPRESS)
    add = command("agent", "agent", "run an LA or an ESP", _service).add_argument
    add("files", type=Path, nargs="+", metavar="AGENT.toml", help="several share one process")
    add("--stay", action="store_true", help="after the last period, wait until stopped")
    add("--files-from", type=Path, help=argparse.SUPPRESS)


def _add_companion_commands(command: _AddCommand) -> None:
    """Add the commands that work on a party's folder while the party runs."""
    add = command(
        "serve", "serve", "serve a live page, /metrics and /healthz for one party", _service
    ).add_argument
    add("folder", type=Path, help="the ETC's or an agent's; it is only read")
    add("--listen", metavar="HOST:PORT", help="default: 127.0.0.1:7480; * is every interface")
    add("--port", metavar="PORT", help="in place of that port; 0 picks a free one")
    add(
        "--allow-host",
        action="append",
        default=[],
        metavar="NAME",
        help="a further name under which the page may be asked for; repeatable",
    )

    add = command(
        "mqtt", "mqtt", "publish an agent's plan over MQTT, and take its levels", _service
    ).add_argument
    add("folder", type=Path, help="the agent's")
    add("--broker", required=True, metavar="mqtt://HOST:PORT", help="or mqtts:// for TLS")
    add("--user", help="its password is in DADP_MQTT_PASSWORD_FILE or DADP_MQTT_PASSWORD")
    add("--password", help=argparse.SUPPRESS)  # refused by us, since argparse would print it
    add("--ca-file", type=Path, metavar="FILE", help="who signed the broker's certificate")
    add(
        "--discovery-prefix",
        default="homeassistant",
        metavar="TOPIC",
        help="Home Assistant's (default: homeassistant); an empty one announces nothing",
    )

    add = command("measure", "measure", "report levels to an agent").add_argument
    add("folder", type=Path, help="the agent's")
    add("levels", nargs="+", metavar="NAME=VALUE", help="such as battery=54%% or car=away")
    add("--at", metavar="TIME", help="when they were read, in ISO 8601 (default: now)")

    add = command("backup", "backup", "copy a party's folder, even while it runs").add_argument
    add("folder", type=Path)
    add("copy", type=Path, nargs="?", help="a new folder")
    add("--out", type=Path, metavar="COPY", help="the same, as an option")


def _add_billing_commands(command: _AddCommand) -> None:
    add = command("bill", "bills", "make an agent's bill from its awards", _json).add_argument
    add("folder", type=Path, help="the agent's")
    add("--periods", "--period", type=_span, metavar="FIRST-LAST", help="default: all")
    add("--quantity", choices=CARRIERS, help="prove this quantity in one period, and no payment")
    add("--schedule", action="store_true", help="open every quantity, for whoever settles")
    add("--out", type=Path, metavar="FILE", help="default: print it")
    add = command("verify", "bills", "check bills, and add them up", _json).add_argument
    add("bills", type=Path, nargs="+", metavar="BILL", help="or a folder of them")
    add("--card", type=Path, required=True, help="the ETC's")
    add = command("settle", "settle", "make invoices from awards and meters", _json).add_argument
    add("source", type=Path, nargs="+", metavar="RUN", help="a run folder, or bills with --card")
    add("--meters", type=Path, action="append", required=True, help="a file or a folder of them")
    add("--heat-meters", type=Path, action="append", default=[], help="the same, for heat")
    add("--tariff", type=Path, required=True, help="a TOML file with the prices")
    add("--out", type=Path, metavar="DIR", help="default: only print the sums")
    add("--card", type=Path, help="the ETC's")
    add("--periods", "--period", type=_span, metavar="FIRST-LAST", help="default: all")
    add("--month", metavar="YYYY-MM", help="the periods that begin in this month")
    add(
        "--missing", choices=("refuse", "award"), help="a reading that is missing (default: refuse)"
    )
    add("--since", type=Path, metavar="DIR", help="bill only what has changed since these invoices")
    add("--partial", action="store_true", help="go on though some parties' bills are missing")
    add("--overwrite", "--force", action="store_true", help="replace earlier invoices in --out")


def _add_audit_commands(command: _AddCommand) -> None:
    add = command(
        "audit", "audit", "show from the logs what each party could have learned", _json
    ).add_argument
    add("path", type=Path, help="a run folder, a party's folder, a log, or bills")
    add(
        "--coalition",
        action="append",
        nargs="+",
        default=[],
        metavar="A,B",
        help="those that pool what they see, such as A,B or ETC,bills; repeatable",
    )
    add("--known", type=Path, metavar="FILE", help="a public register, with name and capacity")
    add = command("log", "log", "print a message log").add_argument
    add("file", type=Path, help="a log, or a party's folder")
    add("--party", action="append", help="only messages to or from this party")
    add("--period", action="append", type=_count)
    add(
        "--kind",
        action="append",
        choices=(*KINDS, "start", "card", "note", "digest", "sum", "seal", "invalid"),
        metavar="KIND",
        help="such as signal, bid, award or seal",
    )
    add("--json", "--jsonl", action="store_true", help="print JSON Lines")


def _add_study_commands(command: _AddCommand) -> None:
    add = command(
        "compare", "study", "set DADP beside other mechanisms and the optimum", _scenario, _json
    ).add_argument
    add(
        "--sweep",
        nargs="?",
        const="both",
        choices=(*ROLES, "both"),
        help="grow a side from 5 to 30 agents",
    )
    add("--sizes", type=int, nargs="+", metavar="N", help="other numbers of agents to sweep")
    add("--seed", type=int, default=0, help="of the sweep")
    add(
        "--retailer",
        action="append",
        metavar="NAME",
        help="who would supply each participant alone; repeat it for who takes feed-in",
    )
    add("--trades", action="store_true", help="print JSON with each agent's part in each period")
    add(
        "--misreport",
        action="store_true",
        help="a lower bound on what one agent gains by other curves, or by withholding",
    )
    for carrier in CARRIERS:
        add(
            f"--{carrier}-tariff",
            type=float,
            metavar="PRICE",
            help="the pool's (default: the mean optimal price)",
        )
    command("report", "study", "write DIR/report.html", _code).add_argument(
        "folder", type=Path, metavar="DIR"
    )

    add = command("bench", "bench", "measure rounds, time and memory", _json).add_argument
    add(
        "names",
        nargs="*",
        metavar="NAME",
        help="rounds, examples, cost, scale, year, delay, dayahead, town, crowd, awkward, network, "
        "share, pypsa, commands, month, aged or soak (default: the first three)",
    )
    add("--cases", type=Path, metavar="DIR", help="also measure these tables, days or cases")
    add("--owners", metavar="COLUMN", help="merge the agents of PyPSA's networks, as in dadp run")
    add("--quick", action="store_true", help="small sizes, to see that it works")


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input, and 1 for another failure."""
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.version:
        print("dadp", import_module("importlib.metadata").version("dadp"))
        return 0
    if "command" not in args:
        parser.print_help(sys.stderr)
        return 2
    # The arrays here are small, and idle BLAS threads cost start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(_Plain("%(asctime)s %(message)s", "%H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    if "quiet" in args and not args.quiet:
        logging.root.setLevel(logging.INFO)
    try:
        with seldom_collecting():
            status: int = getattr(import_module(f"dadp.commands.{args.module}"), args.command)(args)
        sys.stdout.flush()
        return status
    except InputError as error:
        return _fail(str(error), 2)
    except RunError as error:
        return _fail(str(error), 1)
    except OSError as error:
        if is_output_closed(error):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        where = f"{error.filename}: " if error.filename else "cannot go on: "
        return _fail(f"{where}{error.strerror or error}. Mend that, and start again.", 1)
    except MemoryError:
        remedy = "Free some, or clear fewer agents or a shorter `horizon` at once"
        return _fail(f"out of memory. {remedy}, and start again. Nothing stored is lost.", 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)


def _fail(text: str, status: int) -> int:
    for line in printable(text).splitlines():  # indented lines are there to be copied
        sys.stderr.write(f"{line}\n" if line.startswith("  ") else f"dadp: {line}\n")
    return status
