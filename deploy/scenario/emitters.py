"""A cap on emissions that cannot do what its author may expect."""

from collections.abc import Iterator, Sequence

from agents.participant import Participant
from dadp_io.notes import Note, warning
from protocol.terms import Rules


def emission_warnings(rules: Rules, participants: Sequence[Participant]) -> Iterator[Note]:
    """Warn of a cap without any emitter, and of a retailer's power, which escapes it."""
    if rules.emission_cap is None:
        return
    curves = [spec for each in participants for _, spec in each.all_curves.values()]
    chps = [each.chp for each in participants if each.chp]
    if not any(spec.emissions for spec in curves) and not any(spec.emissions for spec in chps):
        yield warning(
            "no-emitter", "no plant states its `emissions`, so `emission_cap` does nothing"
        )
    elif rules.retailer:
        yield warning("uncapped-retailer", "the retailer's power counts as free of CO₂")
