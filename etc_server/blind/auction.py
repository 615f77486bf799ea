"""A blind auction: its attempts, the requests of each round, and checking the answers."""

import math
from collections import Counter
from collections.abc import Collection, Generator, Iterable, Mapping
from typing import Any

import numpy as np

from etc_server.auction import OVER_LIMIT, Conclusion, Occasion, Settled
from etc_server.blind.groups import Groups, Noise
from etc_server.blind.mehrotra import GAP, LEAST_EXTENT, Iteration, Mehrotra, Optimum, Sums
from etc_server.blind.settlement import Outcome, settle
from etc_server.grid.network import Network
from protocol.blind import fixed_point, masks, sums
from protocol.blind import messages as b
from protocol.codec import WireError, digest, encode, is_signed_by
from protocol.messages import Message
from protocol.results import MarketResult
from protocol.terms import CARRIERS, MAX_PRICE, MAX_QUANTITY, Carrier, Rules

MAX_ROUNDS = 600
LOSSES = 3
"""An agent that loses its state so often in one auction is left out of it."""
_LEAVING: dict[b.Objection, str] = {
    "group": "its group was smaller than it accepts",
    "keys": "it did not trust a neighbour's key",
    "attempts": "it had been through too many attempts",
}
_STOPPING: dict[b.Objection, str] = {
    "range": "an agent's figures left the range of the masked sums",
    "unsound": "an agent found that the result was not its best answer to the prices",
}
"""Objections that another agent's noise can cause, so that they end the auction for all."""

Requests = Mapping[str, tuple[Any, ...]]
Script = Generator[tuple[type, Requests], dict[str, Any], Conclusion | None]
"""It yields a kind of request with each agent's own fields, and is sent the answers. It returns
None if the attempt has to start again."""


class BlindAuction:
    """An `etc_server.auction.Auction` for `blind`."""

    def __init__(self, occasion: Occasion, rules: Rules) -> None:
        self.occasion, self.rules = occasion, rules
        self.planned = rules.planned_from(occasion.periods[0])
        self.entrants = {name: each for name, each in occasion.entrants.items() if each.carriers}
        self.round = self.attempt = 0
        self.waiting: dict[str, bytes] = {}
        self.dropped: dict[str, str] = {}
        self.notices: list[Message] = []
        self.carriers: list[Carrier] = list(CARRIERS)
        self.iterations: dict[int, list[Iteration]] = {}
        """By attempt."""
        self._script: Script | None = None
        self._request: type = b.Call
        self._answers: dict[str, Any] = {}
        self._signed: dict[str, bytes] = {}
        self._losses: Counter[str] = Counter()
        self._last_round = 0

    @property
    def bidders(self) -> Collection[str]:
        return self.entrants.keys()

    @property
    def progress(self) -> float:
        """The gap falls by about the same factor in each iteration."""
        gaps = [max(each.gap, GAP) for each in self.iterations.get(self.attempt, ())]
        way = math.log(max(gaps, default=GAP) / GAP)
        return 1 - math.log(min(gaps) / GAP) / way if 0 < way < math.inf else 0.0

    @property
    def _products(self) -> int:
        return len(self.carriers) * len(self.planned)

    def drop(self, names: Iterable[str], why: str) -> None:
        for name in names:
            self.dropped[name] = why
            del self.entrants[name]
        self._script, self.waiting, self._answers = None, {}, {}

    def take(self, name: str, answer: Message, raw: bytes) -> None:
        current = self.occasion.run, name, self.occasion.periods[0], self.round
        if not (isinstance(answer, b.Answer) and name in self.waiting and answer[:4] == current):
            raise WireError("replayed", "this answers no open request")
        wanted = {b.Call: b.Key, b.Bind: b.Consent}.get(self._request, b.Masked)
        if not isinstance(answer, wanted | b.Decline):
            raise WireError("invalid", f"the open request calls for a {wanted.__name__.lower()}")
        if isinstance(answer, b.Masked):
            numbers = sums.length(b.EXCHANGES[self._request], self._products)
            if len(answer.vector) != fixed_point.WIDTH * numbers:
                raise WireError("invalid", f"the vector must hold {numbers} numbers")
        elif isinstance(answer, b.Key):
            self._check_key(answer)
        elif isinstance(answer, b.Consent):
            self._check_consent(answer, raw)
            self._signed[name] = raw
        del self.waiting[name]
        self._answers[name] = answer

    def _check_key(self, key: b.Key) -> None:
        """Its neighbours would refuse a bad one, and could not be told from troublemakers."""
        market, run, periods, *_ = self.occasion
        label = masks.attempt_label(market, run, periods[0], self.attempt)
        statement = masks.key_statement(label, key.key, key.name)
        if not (
            masks.is_usable(key.key) and self.entrants[key.name].card.verifies(key.proof, statement)
        ):
            raise WireError("invalid", "the key is unusable, or not signed for this attempt")

    def _check_consent(self, consent: b.Consent, raw: bytes) -> None:
        if consent.answers != digest(self.waiting[consent.name]):
            raise WireError("invalid", "`answers` is not the digest of the open request")
        if not is_signed_by(raw, self.entrants[consent.name].card):
            raise WireError("invalid", "its signature is wrong")
        count = len(self.carriers) * len(self.occasion.periods)
        shape = len(consent.supplies), len(consent.commitments), len(consent.vector)
        if self.rules.awards == "sealed":
            from protocol.blind.commitments import is_point

            sound = shape == (0, count, 2 * count * masks.SCALAR)
            sound = sound and all(map(is_point, consent.commitments))
        else:
            whole = (s is None or (s.is_integer() and abs(s) < 2**53) for s in consent.supplies)
            sound = shape == (count, 0, 0) and all(whole)
        if not sound or len(consent.box) > b.box_limit(len(self.occasion.periods)):
            raise WireError("invalid", "it must state each product as this market's awards need")

    def advance(self) -> Conclusion | None:
        try:
            with np.errstate(all="ignore"):  # noise may overflow, and is then given up on
                return self._advance()
        except Noise as noise:
            return self._failed(str(noise))
        except ArithmeticError:
            return self._failed(f"no equilibrium after {self.round} rounds")

    def _advance(self) -> Conclusion | None:
        self._hear_objections()
        while True:
            if not self.entrants:
                return self._conclusion([[] for _ in self.occasion.periods], {})
            if self._script and self.round >= self._last_round:
                raise ArithmeticError("too many rounds")
            try:
                kind, requests = self._script.send(self._answers) if self._script else self._begin()
                break
            except StopIteration as done:
                if conclusion := done.value:
                    return conclusion  # type: ignore[no-any-return]
        self.round, self._request, self._answers = self.round + 1, kind, {}
        run, period = self.occasion.run, self.occasion.periods[0]
        for name, fields in requests.items():
            request = kind(run, name, period, self.round, *fields)
            self.waiting[name] = encode(request, ("etc", self.entrants[name].card.role))
        return None

    def _hear_objections(self) -> None:
        declines = [answer for answer in self._answers.values() if isinstance(answer, b.Decline)]
        doubted = self._doubted(declines)
        if doubted:
            self.drop(doubted, "most of its neighbours did not believe its card")
        declined = {
            each.name: each.objection
            for each in declines
            if each.neighbour not in doubted and each.name not in doubted
        }
        for name, objection in declined.items():
            self._losses[name] += objection == "lost"
            if objection in _LEAVING or self._losses[name] >= LOSSES:
                self.drop([name], _LEAVING.get(objection, "it kept losing its state"))
            self._script = None
        if reasons := [_STOPPING[each] for each in declined.values() if each in _STOPPING]:
            raise Noise(reasons[0])

    def _doubted(self, declines: list[b.Decline]) -> list[str]:
        """One new or replaced key should cost its owner the auction, and not all its neighbours."""
        votes = Counter(each.neighbour for each in declines if each.objection == "keys")
        sizes = Counter(entrant.node for entrant in self.entrants.values())
        return [
            name
            for name, count in votes.items()
            if name in self.entrants
            and count > max(masks.neighbour_count(sizes[self.entrants[name].node]) / 2, 1)
        ]

    def _begin(self) -> tuple[type, Requests]:
        if self.attempt >= b.MOST_ATTEMPTS:
            raise Noise(f"agents dropped out of all {self.attempt} attempts")
        self.attempt, self.carriers, self._signed = self.attempt + 1, list(CARRIERS), {}
        self._last_round = self.round + (self.rules.max_rounds or MAX_ROUNDS)
        self._script = self._attempt()
        return next(self._script)

    def _attempt(self) -> Script:
        periods = self.occasion.periods
        keys = yield b.Call, dict.fromkeys(self.entrants, (self.attempt, self.planned[-1]))
        groups = Groups(self.entrants, keys)
        survey = self._add(groups, (yield b.Group, groups.introductions()))
        present = (survey["buyers"] + survey["sellers"]).sum(axis=0).reshape(len(CARRIERS), -1)
        self.carriers = [
            c for c, counts in zip(CARRIERS, present, strict=True) if counts.max() > 0.5
        ]
        if not self.carriers:
            return self._conclusion([[] for _ in periods], {})

        network = Network(self.rules, list(groups.members), self.carriers, len(self.planned))
        method = Mehrotra(network, self.rules)
        self.iterations[self.attempt] = method.iterations
        optimum = yield from self._relay(method, _scale(survey, self.rules), groups)

        outcome = Outcome(optimum, survey, network, self.rules, len(periods))
        settled, places = outcome.settled, range(len(groups.members))
        quanta = [outcome.quanta[product] for product in settled]
        binds = [(outcome.prices(group, settled), quanta) for group in places]
        consents = yield b.Bind, {name: binds[group] for name, group in groups.of.items()}
        sealed = self.rules.awards == "sealed"
        supplies = groups.sealed_supplies(consents) if sealed else groups.open_supplies(consents)
        cleared = optimum.scale.size * (optimum.sums["sold"] - optimum.sums["bought"])[:, settled]
        if not (np.abs(supplies * quanta - cleared) <= outcome.slack(len(consents))).all():
            raise Noise("the signed quantities are not those that cleared")
        if over := [n for n, c in consents.items() if self._is_over_limit(c, quanta)]:
            self.drop(over, OVER_LIMIT)
            return None
        markets, awards = settle(outcome, self.occasion, self.round, groups.of, consents)
        last = method.iterations[-1]
        for each in (each for period in markets for each in period):
            each.result.residuals.update(balance=last.balance_residual, price=last.price_residual)
        ahead = [outcome.prices(group, outcome.advised) for group in places]
        return self._conclusion(markets, awards)._replace(
            advice=list(outcome.advice(periods[0], list(groups.members))),
            outlooks={
                name: b.Outlook(name, periods.stop, self.carriers, ahead[group])
                for name, group in groups.of.items()
                if outcome.advised
            },
        )

    def _relay(
        self, method: Mehrotra, scale: sums.Scale, groups: Groups
    ) -> Generator[tuple[type, Requests], dict[str, Any], Optimum]:
        """Pass the method's requests on to the agents, and the sums of their answers back."""
        asking, rows = method.clear(scale), method.network.rows
        ask = next(asking)
        while True:
            fields = [ask.rest] * len(rows)
            if ask.price_step is not None:
                fields = [(own, *ask.rest) for own in ask.price_step[rows].tolist()]
            answers = yield ask.request, {name: fields[group] for name, group in groups.of.items()}
            try:
                ask = asking.send(self._add(groups, answers))
            except StopIteration as done:
                return done.value  # type: ignore[no-any-return]

    def _add(self, groups: Groups, answers: dict[str, b.Masked]) -> Sums:
        frames = {name: answer.vector for name, answer in answers.items()}
        return groups.add(b.EXCHANGES[self._request], self._products, frames)

    def _is_over_limit(self, consent: b.Consent, quanta: list[float]) -> bool:
        entrant = self.entrants[consent.name]
        pairs = zip(consent.supplies, quanta, strict=False)  # sealed, there are no supplies
        return any(entrant.exceeds(abs(supply or 0.0) * quantum) for supply, quantum in pairs)

    def _failed(self, why: str) -> Conclusion:
        def market(carrier: Carrier) -> Settled:
            notes = [f"{why}, so nothing is settled"]
            return Settled(MarketResult(carrier, "not_converged", notes=notes), [])

        self.waiting = {}
        return self._conclusion(
            [list(map(market, self.carriers)) for _ in self.occasion.periods], {}
        )

    def _conclusion(self, markets: list[list[Settled]], awards: dict[str, Message]) -> Conclusion:
        rows = [
            (self.occasion.periods[0], attempt, number, *iteration)
            for attempt, iterations in self.iterations.items()
            for number, iteration in enumerate(iterations)
        ]
        return Conclusion(markets, awards, self._signed, {"iterations": rows})


def _scale(survey: Sums, rules: Rules) -> sums.Scale:
    """The geometric means of the agents' sizes and prices. The extent reaches towards their sum."""

    def mean(count: str, logarithms: str, otherwise: float, most: float) -> float:
        stated = round(float(survey[count].sum()))
        typical = math.exp(float(survey[logarithms].sum()) / stated) if stated else otherwise
        if not 0 < typical <= 1e3 * most:
            raise Noise("the masked sums are noise")
        return typical

    # With fixed quantities alone, the bounds are the only prices that there are.
    span = (rules.price_cap - rules.price_floor) / 100
    size = mean("sized", "log_size", 1.0, MAX_QUANTITY)
    extent = max(LEAST_EXTENT * size, float(survey["size"].sum()) / LEAST_EXTENT)
    return sums.Scale(size, mean("priced", "log_price", span, MAX_PRICE), extent)
