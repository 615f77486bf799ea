"""The terms on which an agent trades, against those that a market announces."""

from typing import NamedTuple

from agents.devices.trips import NO_CLOCK
from agents.participant import Participant, is_same_period
from protocol.bills import AnyAward
from protocol.blind.messages import AnySchedule
from protocol.messages import Term, Terms, Welcome
from protocol.terms import PUBLICATIONS, Algorithm, Awards, Operator, Publication, Unit


class Guards(NamedTuple):
    """The loosest terms that its file accepts. Where the file is silent, they are those of its
    last award, so that an operator cannot take privacy away unnoticed."""

    publish_bids: Publication
    awards: Awards | None = None
    algorithm: Algorithm | None = None
    unit: Unit | None = None
    operator: Operator | None = None

    def objection_to_trust(self, was_checked: bool) -> tuple[Term, str] | None:
        """Return the same as `objection`, for a market that does not check its operator."""
        if self.operator == "checked" or (was_checked and not self.operator):
            why = "as this agent's file demands" if self.operator else "as it did before"
            return "operator", (
                f"the market does not check its operator, {why}. To accept that the ETC could "
                'single it out unnoticed, write operator = "trusted" in its file.'
            )
        return None

    def objection(
        self,
        participant: Participant,
        rules: Welcome,
        blind: Terms | None,
        unit: Unit,
        last: AnyAward | None,
    ) -> tuple[Term, str] | None:
        """Return the term that keeps it from trading here and its owner's remedy, or None."""
        if PUBLICATIONS.index(rules.publish_bids) > PUBLICATIONS.index(self.publish_bids):
            return "publish_bids", (
                f'the market has publish_bids = "{rules.publish_bids}", looser than the '
                f'"{self.publish_bids}" that this agent allows. To accept that rivals can learn '
                "from its bids, set `publish_bids` in its file."
            )
        if self.unit not in (None, unit):
            return "unit", (
                f"its file is in {self.unit}, and the market trades in {unit}. Convert its "
                f'quantities, powers and prices, and write unit = "{unit}".'
            )
        stated = None if participant.takes_period else participant.period_hours
        if stated and not is_same_period(stated, rules.period_hours):
            return "period_hours", (
                "its series are fitted to another period than the market's. "
                f"Set period_hours = {rules.period_hours:g} in its file, or leave it out."
            )
        if not blind and (keys := participant.blind_keys):
            return "algorithm", (
                f"its `{keys[0]}` needs a blind market, and this is none. Ask the operator for "
                'algorithm = "blind", or take that key out.'
            )
        if rules.start is None and participant.needs_clock:
            return "start", f"{NO_CLOCK}. Give `leaves` and `returns` as periods."
        return self._objection_to_privacy(blind, last)

    def _objection_to_privacy(
        self, blind: Terms | None, last: AnyAward | None
    ) -> tuple[Term, str] | None:
        was_sealed = isinstance(last, AnySchedule) and any(line.commitment for line in last.lines)
        wants_sealed = self.awards == "sealed" if self.awards else was_sealed
        if wants_sealed and not (blind and blind.awards == "sealed"):
            why = "as this agent's file demands" if self.awards else "as it did before"
            return "awards", (
                f"the market does not seal its awards, {why}. To accept that the ETC sees its "
                'quantities, write awards = "open" in its file.'
            )
        wants_blind = self.algorithm == "blind" if self.algorithm else isinstance(last, AnySchedule)
        if wants_blind and not blind:
            why = "as this agent's file demands" if self.algorithm else "as it was before"
            return "algorithm", (
                f"the market is not blind, {why}. To accept that the ETC sees its bids, and so "
                'its curves, write algorithm = "single-loop" in its file.'
            )
        return None
