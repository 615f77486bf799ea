"""What `dadp check` can and cannot know of an agent's first contact with its ETC."""

from collections.abc import Iterator

from agents.inputs.config import ETC_CARD_FILE, AgentConfig
from agents.inputs.price_units import own_unit_warnings
from agents.service.agent_folder import load_etc_card
from dadp_io.errors import InputError
from dadp_io.notes import Note, warning
from protocol.keys import CARD_FILE, Card


def contact_notes(config: AgentConfig) -> Iterator[Note]:
    """Yield what could still stop the agent. A card beside its file that must do so is a fault."""
    own, card_file = config.participant, config.folder / CARD_FILE
    if card_file.exists():
        card = Card.load(card_file)
        if (card.name, card.role) != (own.name, own.role):
            raise InputError(
                f"{config.path}: its `name` and `role` are not those of {card_file}, so the ETC "
                f'would refuse it. Write name = "{card.name}" and role = "{card.role}".',
                code="changed-identity",
            )
        if (config.folder / ETC_CARD_FILE).exists():
            load_etc_card(config)
        else:
            text = f"it cannot start until the ETC's card is in {config.folder / ETC_CARD_FILE}"
            yield warning("no-etc-card", text)
    if own.period_hours and own.takes_period:
        yield Note(
            "period-unknown",
            f"its series are shown for periods of {own.period_hours:g} h, which is a guess. The "
            "agent fits them to the market's period, and leaves each `scale` as it is. To check "
            "them for that period, state `period_hours`",
        )
    if config.unit == "kWh":
        yield from own_unit_warnings(own)
    text = "this check cannot see the market. The agent leaves one that does not have"
    yield Note("market-unknown", f"{text}: {_terms(config)}")


def _terms(config: AgentConfig) -> str:
    own = config.participant
    terms = {
        f'unit = "{config.unit}"': config.unit,
        f"period_hours = {own.period_hours or 0:g}": own.period_hours and not own.takes_period,
        'algorithm = "blind"': own.blind_keys or config.algorithm == "blind",
        'awards = "sealed"': config.awards == "sealed",
        'operator = "checked"': config.operator == "checked",
        "a `start`": own.needs_clock,
        f'publish_bids = "{config.publish_bids}" or stricter': True,
    }
    return ", ".join(term for term, is_needed in terms.items() if is_needed)
