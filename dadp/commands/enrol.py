"""`dadp init`, `keygen`, `admit` and `revoke`."""

import math
from argparse import Namespace
from pathlib import Path

from agents.blind.peers import SMALLEST_GROUP
from dadp.commands.options import file_in
from dadp.commands.run import scenario_of
from dadp.commands.status import status as status  # earlier releases had it here
from dadp.commands.terminal import say, warn
from dadp.commands.trust import compared_card
from dadp_io.errors import InputError
from dadp_io.fields import number_fault, suggest
from dadp_io.host.system import quoted
from dadp_io.notes import listing
from deploy.compose import write_compose
from deploy.folders import ETC_FOLDER, prepare, split
from deploy.pilot import household_text, market_text
from deploy.starter import enrol
from etc_server.grid.zones import with_zones
from etc_server.service.config import MARKET_FILE, MarketConfig, load_market
from etc_server.service.roster import ROSTER_FILE, Admission, editing_roster
from protocol.keys import CARD_FILE, ask_passphrase
from protocol.settings.address import DEFAULT, REMEDY, Address, parse_address
from protocol.settings.lines import nodes_of
from protocol.terms import ETC, MAX_QUANTITY


def _address(option: str, text: str) -> Address:
    address = parse_address(text)
    if not address:
        raise InputError(f"{option} is {text!r}. {REMEDY}")
    return address


def init(args: Namespace) -> int:
    """Split a scenario into parties' folders for deployment, and say how to start each."""
    scenario = scenario_of(args)
    listen = address = _address("--address", args.address or DEFAULT)
    if args.compose:
        address, listen = address._replace(host="etc"), address._replace(host="*")
    listen = _address("--listen", args.listen) if args.listen else listen
    prepare(args.out, args.overwrite)
    files = split(scenario, args.out, address, listen, deployed=True)
    say(
        f"Wrote the folders of the ETC and {len(files)} agents. Copy each to its "
        "machine, and run there:"
    )
    say(f"  dadp etc {quoted(args.out / ETC_FOLDER / MARKET_FILE)}")
    for file in files[:10]:
        say(f"  dadp agent {quoted(file)}")
    if len(files) > 10:
        say("  ...")
    if args.compose:
        say(f"Or all at once: docker compose -f {quoted(write_compose(args.out, files))} up")
    return 0


def _pilot_text(args: Namespace, name: str, address: Address) -> str | None:
    if args.timezone and not (args.pilot and args.role == "etc"):
        raise InputError("--timezone is for --pilot with --role etc. Leave it out.")
    if not args.pilot:
        return None
    if args.role == "esp" or args.awards == "open":
        raise InputError(
            "--pilot writes an ETC or a household (--role la), with sealed awards. For anything "
            "else, leave it out."
        )
    if args.role == "etc":
        return market_text(address, args.timezone or "UTC")
    return household_text(name, address)


def keygen(args: Namespace) -> int:
    """Make a party's keys, card and starter file, and say what to do with them."""
    folder: Path = args.folder
    name = ETC if args.role == "etc" else args.name or folder.resolve().name
    address = _address("--address", args.address or DEFAULT)
    text = _pilot_text(args, name, address)
    passphrase = ask_passphrase(name, confirm=True) if args.passphrase else ""
    if args.passphrase and not passphrase:
        raise InputError("The passphrase is empty. Give one, or leave --passphrase out.")
    card, starter = enrol(folder, name, args.role, address, passphrase, args.awards, text)
    say(f"Made the keys of {name}. Fingerprint: {card.fingerprint}")
    if args.role == "etc":
        say(f"Set the rules in {starter}, and give {folder / CARD_FILE} to each participant.")
    else:
        say(
            f"Send {folder / CARD_FILE} to the operator, and save the ETC's card as "
            f"{folder / 'etc.card'}."
        )
        if args.pilot or args.awards == "sealed":
            say(f"Once all are admitted, save the ETC's roster as {folder / ROSTER_FILE}.")
        say(f"Then put your {'devices' if args.pilot else 'curves'} in {starter}.")
    return 0


def _conditions(args: Namespace, before: Admission, config: MarketConfig) -> Admission:
    """Return an admission with the options' node and limit. What is not given stays as it was."""
    nodes, node = nodes_of(config.rules.all_lines), args.node or before.node
    if args.node and not nodes:
        raise InputError("--node is for a market with lines. Add [[line]] to it first.")
    if nodes and not node:
        raise InputError(
            f"{before.card.name} has no node, and the market has lines. Pass --node with one "
            f"of: {listing(nodes)}."
        )
    if args.node and node not in nodes:
        hint = suggest(args.node, nodes, "Write one of") if len(nodes) < 50 else "Correct it."
        raise InputError(f"--node is {args.node}, which no line reaches. {hint}")
    limit = before.max_quantity if args.max_quantity is None else args.max_quantity
    if limit is not None and limit != math.inf and (fault := number_fault(limit, 0, MAX_QUANTITY)):
        raise InputError(f"--max-quantity {fault}")
    return Admission(before.card, node, None if limit == math.inf else limit)


def admit(args: Namespace) -> int:
    """Put an agent's card on the roster, or change its node or its limit there."""
    card = compared_card(args)
    config = load_market(file_in(args.market, MARKET_FILE))
    with editing_roster(config.folder / ROSTER_FILE) as roster:
        known = [each.card for each in roster]
        place = known.index(card) if card in known else len(roster)
        admission = _conditions(args, roster[place] if card in known else Admission(card), config)
        roster[place : place + 1] = [admission]
    _, node, limit = admission
    group = with_zones(config.rules, (each[1:] for each in roster)).group_of(node)
    details = "" if group in ("", node) else f", in {group}"
    if limit is not None:
        details += f", for up to {limit:g} {config.rules.unit}"
    where = f" at {node}" if node else ""
    if details:
        where += f"{details},"
    say(
        f"Admitted the {card.role.upper()} {card.name}{where} from the next auction on. "
        f"Fingerprint: {card.fingerprint}"
    )
    if config.rules.algorithm == "blind" and card not in known and known:
        say(
            f"Now give {config.folder / ROSTER_FILE} to each agent whose file names a `roster`, or "
            "run `dadp trust FOLDER CARD` there. Agents without one need that only if "
            f"{card.name} had another key before. Until they all have its card, {card.name} waits, "
            "and `dadp status` says for whom. Nobody needs to restart."
        )
    if limit is not None and config.rules.awards == "sealed":
        warn("limit-unenforced", "awards are sealed, so no quantity can be held to that limit.")
    return 0


def revoke(args: Namespace) -> int:
    """Take an agent off the roster, and warn if that leaves its group too small."""
    config = load_market(file_in(args.market, MARKET_FILE))
    path = config.folder / ROSTER_FILE
    with editing_roster(path) as cards:
        names = [each.card.name for each in cards]
        if args.name not in names:
            raise InputError(
                f"{path}: {args.name} is not on it. "
                + (suggest(args.name, names[:50], "It has") if names else "It is empty.")
            )
        node = cards.pop(names.index(args.name)).node
    say(f"Revoked {args.name} from the next auction on.")
    say("Back up after that auction, or a restore will need its awards from it.")
    rules = with_zones(config.rules, (each[1:] for each in cards))
    left = sum(rules.group_of(each.node) == rules.group_of(node) for each in cards)
    if config.rules.algorithm == "blind" and 0 < left < SMALLEST_GROUP:
        warn(
            "small-group",
            f"its group has {left} left. An agent trades in no group below {SMALLEST_GROUP}, "
            "unless its own file lowers `group`.",
        )
    return 0
