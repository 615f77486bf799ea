"""`dadp trust`."""

from argparse import Namespace

from agents.blind.peers import PINS_FILE, put_on_roster, put_pin
from agents.inputs.config import AGENT_FILE
from dadp.commands.options import file_in
from dadp.commands.terminal import say
from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.host.files import read_toml
from etc_server.service.config import MARKET_FILE
from protocol.keys import CARD_FILE, Card


def trust(args: Namespace) -> int:
    """Make an agent believe a neighbour's card, in place of any other of that name."""
    card, file = compared_card(args), file_in(args.folder, AGENT_FILE)
    if not file.exists() and file.with_name(MARKET_FILE).exists():
        raise InputError(f"{args.folder}: this is an ETC's folder. There, use `dadp admit`.")
    if card.role == "etc":
        raise InputError(f"{args.card}: this is an ETC's card. Name a neighbour's.")
    fields = Fields(read_toml(file), str(file))
    if "role" not in fields:
        raise InputError(f"{file}: this is no agent's file. On the ETC, use `dadp admit`.")
    roster = fields.text("roster", None)
    fields.check()
    path = file.parent / (roster or PINS_FILE)
    earlier = put_on_roster(path, card) if roster else put_pin(path, card)
    say(f"{path} now has this card of {card.name}. Fingerprint: {card.fingerprint}")
    if earlier not in (None, card.fingerprint):
        say(f"It replaces {earlier}.")
    if not args.fingerprint:
        say(f"Compare it with the one that {card.name} tells you, and not through the operator.")
    return 0


def compared_card(args: Namespace) -> Card:
    """Return the card that a command names, if it has the `--fingerprint` that was given."""
    card = Card.load(file_in(args.card, CARD_FILE))
    given = (args.fingerprint or "").lower().replace("-", "")
    if args.fingerprint is not None and given != card.fingerprint.replace("-", ""):
        raise InputError(
            f"{args.card}: its fingerprint is {card.fingerprint}. Ask {card.name} for "
            "the card again."
        )
    return card
