"""One attempt at a blind auction, as a script of requests: keys, sums, and consent."""

import math
from collections.abc import Generator, Iterator, Mapping
from typing import Any

import numpy as np

from etc_server.auction import Conclusion, Entrant, Occasion
from etc_server.blind.asking import Ask, Sums
from etc_server.blind.checks import FALSE_CONSENT, Checks, require
from etc_server.blind.groups import Groups
from etc_server.blind.logged_sums import LoggedSums
from etc_server.blind.outcome import Outcome
from etc_server.blind.polishing import Optimum
from etc_server.blind.settlement import settle
from etc_server.blind.solves import Solves
from etc_server.blind.stalls import Stalls
from etc_server.blind.tolerances import LEAST_EXTENT, Residuals, Settings
from etc_server.blind.untraded import exchanged, with_zeros
from etc_server.grid.network import Network
from protocol.blind import fixed_point, masks, sums
from protocol.blind import messages as b
from protocol.codec import WireError, as_received, digest, is_signed_by
from protocol.messages import Message
from protocol.terms import CARRIERS, MAX_NAME, Carrier, Good, Rules
from protocol.transcript import Transcript

WIDEST_SPREAD = 1e9
"""Of the mean size over the typical one. A double has no more digits beside the seven of ties."""

_ANSWERS: dict[type, type] = {
    b.Call: b.Key,
    b.CheckedCall: b.Key,
    b.Bind: b.Consent,
    b.Endorsements: b.Consent,
}
"""Every other request is answered by `Masked`."""

Requests = Mapping[str, tuple[Any, ...]]
Script = Generator[tuple[type, Requests], dict[str, Any], Any]
"""It yields a kind of request with each agent's own fields, and is sent the answers."""


def _carriers_in(survey: Sums) -> list[Carrier]:
    """Return the carriers that have a buyer or a seller in some period."""
    present = (survey["buyers"] + survey["sellers"]).sum(axis=0).reshape(len(CARRIERS), -1)
    carriers = [c for c, counts in zip(CARRIERS, present, strict=True) if counts.max() > 0.5]
    if not carriers and any(survey[field].sum() > 0.5 for field in ("sized", "priced")):
        return list(CARRIERS)  # someone has something, so the counts may be false
    return carriers


class Attempt:
    """Takes one set of agents from fresh keys to their signed consents."""

    def __init__(
        self,
        number: int,
        occasion: Occasion,
        entrants: Mapping[str, Entrant],
        groups: Groups,
        rules: Rules,
        settings: Settings,
    ) -> None:
        self.number, self.occasion, self.entrants = number, occasion, entrants
        self.groups, self.rules, self.settings = groups, rules, settings
        self.planned = rules.planned_from(occasion.periods[0])
        self.carriers: list[Carrier] = list(CARRIERS)
        self.exchanged: list[Good] = list(CARRIERS)
        """What the rounds are about."""
        self._is_sent = np.ones(len(CARRIERS) * len(self.planned), bool)
        """The same for each of the network's products."""
        self.checks = Checks(groups.parts, rules)
        self.stalls = Stalls(self.checks)
        self.logged = LoggedSums(occasion, groups.parts)
        self.solves: Solves | None = None
        self.outcome: Outcome | None = None
        """None if nobody trades anything."""
        self.consents: dict[str, b.Consent] = {}
        self.signed: dict[str, bytes] = {}
        self.quanta: list[float] = []
        self._by_part: Sums = {}
        """The last sums."""
        self._transcripts: dict[str, Transcript] = {}
        """Where the operator is checked, each agent's. The members of a part share one."""
        if occasion.terms:
            for part in groups.parts:
                self._transcripts |= dict.fromkeys(part, Transcript(occasion.terms))

    @property
    def iterations(self) -> list[Residuals]:
        """Return the residuals of each iterate so far, through all its solves."""
        return self.solves.iterations if self.solves else []

    def script(self) -> Script:
        """Yield the attempt's requests. It raises Breach, or ArithmeticError if the method
        fails."""
        groups = self.groups
        call = self.number, self.planned[-1]
        if terms := self.occasion.terms:
            keys = yield b.CheckedCall, dict.fromkeys(groups.of, (*call, terms))
        else:
            keys = yield b.Call, dict.fromkeys(groups.of, call)
        answers = yield b.Group, groups.introductions(self.entrants, keys)
        survey = self._add(Ask(b.Group), np.empty(0), answers)
        self.carriers = _carriers_in(survey)
        if not self.carriers:
            return
        self._choose_products(survey)
        network = Network(self.rules, groups.names, self.carriers, self.planned)
        self.solves = Solves(network, self.rules, self.settings)
        optimum: Optimum = yield from self._relay(self.solves, self._scale(survey))
        self.outcome = Outcome(optimum, survey, network, self.rules, len(self.occasion.periods))
        yield from self._bind(self.outcome)

    def _choose_products(self, survey: Sums) -> None:
        """Decide which of the network's products the rounds are about."""
        entrants = (self.entrants[name] for name in self.groups.of)
        self.exchanged = exchanged(self.carriers, survey, entrants)
        self._is_sent = np.isin(self.carriers, self.exchanged).repeat(len(self.planned))
        if self.rules.emission_cap is not None:
            self.exchanged = [*self.exchanged, "permits"]
            self._is_sent = np.append(self._is_sent, True)

    def transcribe(self, requests: Mapping[str, b.Request]) -> None:
        """Follow what each part is told, so that a false endorsement names its sender."""
        if not self._transcripts:
            return
        for part in self.groups.parts:
            if request := next((requests[name] for name in part if name in requests), None):
                self._transcripts[part[0]].add(as_received(request))

    def _scale(self, survey: Sums) -> sums.Scale:
        """Return the market's scale, from the geometric means of the agents' sizes and prices.

        The extent grows with the sum of the sizes. One agent can move a mean anywhere, so a search
        for a faulty one takes the median of the parts' means.
        """
        rules, total = self.rules, float(survey["size"].sum())
        split = len(self.groups.parts) > len(self.groups.names)

        def typical(count: str, logarithms: str, otherwise: float, own: float = 0.0) -> float:
            """Return a geometric mean. `own` is the ETC's figure, which counts as one more
            agent's."""
            counts, logs = self._by_part[count].round().ravel(), self._by_part[logarithms].ravel()
            if own:
                counts, logs = np.append(counts, 1.0), np.append(logs, math.log(own))
            if not counts.any():
                return otherwise
            means = logs[counts > 0] / counts[counts > 0]
            return math.exp(np.median(means) if split else logs.sum() / counts.sum())

        # With fixed quantities alone, the bounds are the only prices that there are.
        rates = self.solves.network.rates if self.solves else ()
        retail = max((max(abs(r.price), abs(r.feed_in)) for r in rates), default=0.0)
        price = typical("priced", "log_price", (rules.price_cap - rules.price_floor) / 100, retail)
        size = max(typical("sized", "log_size", 1.0), total / len(self.groups.of) / WIDEST_SPREAD)
        extent = max(LEAST_EXTENT * size, self.settings.extent * total)
        bound = max(rules.price_cap, -rules.price_floor)
        price = min(max(price, self.settings.least_price * bound), bound)
        return sums.Scale(size, price, extent)

    def _relay(self, solves: Solves, scale: sums.Scale) -> Script:
        """Pass the method's requests on to the agents, and the sums of their answers back."""
        groups, rows = self.groups, solves.network.rows[:, self._is_sent]
        asking, begins = solves.clear(scale), 0
        ask = next(asking)
        while True:
            if ask.request is b.Begin:
                ask = ask._replace(rest=(*ask.rest[:-1], self.exchanged))
                begins += 1
            if self._transcripts and begins > b.MOST_BEGINS:
                raise ArithmeticError("it needs more solves than agents accept")
            fields, steps = [ask.rest] * len(rows), np.empty((len(rows), 0))
            if ask.price_step is not None:
                steps = ask.price_step[rows]
                fields = [(own, *ask.rest) for own in steps.tolist()]
            answers = yield ask.request, {name: fields[group] for name, group in groups.of.items()}
            try:
                ask = asking.send(self._add(ask, steps[groups.of_part], answers))
            except StopIteration as done:
                return done.value

    def _add(self, ask: Ask, price_step: Any, answers: dict[str, b.Masked]) -> Sums:
        """Return each group's sums, once each part's have been logged and checked."""
        vectors = self.groups.add({name: answer.vector for name, answer in answers.items()})
        round_ = next(iter(answers.values())).round
        self.logged.add(round_, b.EXCHANGES[ask.request], self._products, vectors)
        self._by_part = sums.unpack(b.EXCHANGES[ask.request], self._products, vectors)
        self.checks.observe(ask, price_step, self._by_part)
        self.stalls.observe(ask, self._by_part, self.iterations[-1] if self.iterations else None)
        if not self._is_sent.all():
            self._by_part = with_zeros(b.EXCHANGES[ask.request], self._by_part, self._is_sent)
        return self.groups.by_group(self._by_part)

    def _bind(self, outcome: Outcome) -> Script:
        """Have the agents sign their quantities, and check that those are what has cleared."""
        groups, settled = self.groups, outcome.settled
        self.quanta = quanta = [outcome.quanta[product] for product in settled]
        priced = [product for product in settled if self._is_sent[product]]
        binds = [(outcome.prices(group, priced), quanta) for group in range(len(groups.names))]
        answers = yield b.Bind, {name: binds[group] for name, group in groups.of.items()}
        if self._transcripts:
            proofs = {n: ([answers[o].proof for o in own],) for n, own in groups.neighbours.items()}
            answers = yield b.Endorsements, proofs
        self.consents = answers
        add = groups.sealed_supplies if self.rules.awards == "sealed" else groups.open_supplies
        closed = self._by_part
        cleared = outcome.scale.size * (closed["sold"] - closed["bought"])[:, settled]
        slack = outcome.slack(len(self.consents))[groups.of_part]
        require(np.abs(add(self.consents) * quanta - cleared) <= slack, FALSE_CONSENT)

    @property
    def _products(self) -> int:
        return int(self._is_sent.sum())

    def check(self, request: type, asked: bytes, answer: b.Answer, raw: bytes) -> None:
        """Raise WireError for an answer whose fault shows without any sum."""
        wanted = _ANSWERS.get(request, b.Masked)
        if request is b.Bind and self._transcripts:
            wanted = b.Endorsement
        if not isinstance(answer, wanted | b.Decline):
            raise WireError("invalid", f"the open request calls for a {wanted.__name__.lower()}")
        if isinstance(answer, b.Masked):
            numbers = sums.length(b.EXCHANGES[request], self._products)
            if len(answer.vector) != fixed_point.WIDTH * numbers:
                raise WireError("invalid", f"the vector must hold {numbers} numbers")
        elif isinstance(answer, b.Key):
            self._check_key(answer)
        elif isinstance(answer, b.Endorsement):
            statement = self._transcripts[answer.name].statement()
            if not self.entrants[answer.name].card.verifies(answer.proof, statement):
                raise WireError("invalid", "its `proof` is no signature of its group's transcript")
        elif isinstance(answer, b.Consent):
            self._check_consent(answer, asked, raw)
            self.signed[answer.name] = raw

    def _check_key(self, key: b.Key) -> None:
        """Refuse a bad key here. Its neighbours would, and could not be told from troublemakers."""
        market, run, periods, *_ = self.occasion
        label = masks.attempt_label(market, run, periods[0], self.number)
        statement = masks.key_statement(label, key.key, key.name)
        if not (
            masks.is_usable(key.key) and self.entrants[key.name].card.verifies(key.proof, statement)
        ):
            raise WireError("invalid", "the key is unusable, or not signed for this attempt")

    def _check_consent(self, consent: b.Consent, asked: bytes, raw: bytes) -> None:
        if consent.answers != digest(asked):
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

    def over_limit(self) -> list[str]:
        """Return who has signed for more than its limit. Sealed awards show no such thing."""
        return [
            name
            for name, consent in self.consents.items()
            if self.entrants[name].max_quantity is not None
            and any(
                self.entrants[name].exceeds(abs(supply or 0.0) * quantum)
                for supply, quantum in zip(consent.supplies, self.quanta, strict=False)
            )
        ]

    def conclusion(self, round_: int) -> Conclusion:
        """Return the results and the awards of an attempt that has ended well in this round."""
        periods, groups = self.occasion.periods, self.groups
        if (outcome := self.outcome) is None:
            return Conclusion([[] for _ in periods], {}, {}, {})
        markets, awards = settle(outcome, self.occasion, round_, groups.of, self.consents)
        last = self.iterations[-1]
        for each in (each for period in markets for each in period):
            each.result.residuals.update(balance=last.balance, price=last.price)
        advice = list(outcome.advice(periods[0], groups.names))
        told = advice, list(self._notices(outcome))
        return Conclusion(markets, awards, self.signed, {}, *told, emissions=outcome.emissions())

    def _notices(self, outcome: Outcome) -> Iterator[tuple[str, Message]]:
        """Yield for each agent the prices of the look-ahead, and the causes of any cut."""
        periods, groups = self.occasion.periods, self.groups
        for group, part in zip(groups.of_part.tolist(), groups.parts, strict=True):
            ahead, causes = outcome.prices(group, outcome.advised), outcome.causes(group)
            for name in (name for name in part if self.entrants[name].version > 2):
                if ahead:
                    yield name, b.Outlook(name, periods.stop, self.carriers, ahead)
                for text, places in causes.items():
                    yield name, b.Cause(name, [periods[k] for k in places], text[: 2 * MAX_NAME])
