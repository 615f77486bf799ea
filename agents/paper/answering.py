"""An agent's part in the paper's auction: a bid for each signal, and a check of the award."""

from agents.paper.subproblem import respond
from agents.participant import Participant, Position
from dadp_io.errors import RunError
from protocol.codec import WireError, digest
from protocol.paper.messages import Award, Bid, Signal
from protocol.terms import Carrier


class Bidding:
    """Answers signals, and remembers the last bid to hold the award against it."""

    def __init__(self) -> None:
        self._position: tuple[Participant, tuple[int, float | None], Position] | None = None
        self._last_bid: tuple[Signal, dict[Carrier, float]] | None = None

    def position(
        self, participant: Participant, period: int, hours: float, indoor: float | None
    ) -> Position:
        """Return the position, made once for each auction, since a custom curve is slow to
        check."""
        known, when = self._position, (period, indoor)
        if known is None or known[0] is not participant or known[1] != when:
            known = self._position = participant, when, participant.position(period, hours, indoor)
        return known[2]

    def bid(self, position: Position, signal: Signal, raw: bytes) -> Bid:
        """Return the best answer to a signal, or refuse a signal that has none."""
        rises = 1 if position.role == "la" else -1
        try:
            lines = {line.carrier: line.price_line() for line in signal.lines}
            for carrier, line in lines.items():
                sound = rises * line.slope > 0 and rises * (line.pole - line.target) > 0
                if not sound or carrier not in position.offers:
                    raise WireError("invalid", "its signal has no best answer")
        except ArithmeticError:
            raise WireError("invalid", "its signal has no best answer") from None
        quantities = respond(position, lines)
        self._last_bid = signal, quantities
        bids = {line.carrier: line.bid(quantities[line.carrier]) for line in signal.lines}
        return Bid(*signal[:4], digest(raw), bids)

    def check(self, award: Award) -> None:
        """Refuse an award that is more than was bid for, or less in a market that cleared."""
        if self._last_bid is None or self._last_bid[0][:4] != award[1:5]:
            return
        signal, bid_for = self._last_bid
        totals = {line.carrier: line.total for line in signal.lines}
        for line in award.lines:
            wanted = bid_for.get(line.carrier, 0.0)
            slack = 1e-9 * wanted + 1e-12 * totals.get(line.carrier, 0.0)
            is_cut_without_cause = line.status == "cleared" and line.quantity < wanted - slack
            if line.quantity > wanted + slack or is_cut_without_cause:
                raise RunError(
                    f"{award.name}: the signed award for period {award.period} is not what this "
                    "agent bid for, and is not booked. Take its log to the operator."
                )
