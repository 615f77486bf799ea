"""One attempt at a blind auction, as an agent goes through it: keys, masked sums, and consent."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import zip_longest

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from agents.blind import margins
from agents.blind import plan as box
from agents.blind.interior import Fields, Interior, Polished, survey
from agents.blind.peers import Party
from agents.devices.programme import Product, Readings
from dadp_io.arrays import Array
from dadp_io.notes import listing
from protocol.blind import fixed_point, masks, sums
from protocol.blind import messages as b
from protocol.blind.keystream import KEY, Keystream
from protocol.codec import WireError, digest
from protocol.keys import Card
from protocol.terms import CARRIERS
from protocol.transcript import Transcript

logger = logging.getLogger(__name__)

NIL = 1e-10
"""A net supply below this share of its own size, or of a typical agent's, is rounding."""

_FOLLOWS: dict[type, tuple[type, ...]] = {
    b.Group: (b.Call,),
    b.Begin: (b.Group, b.Close),
    b.Step: (b.Correct,),
    b.Predict: (b.Begin, b.Step),
    b.Correct: (b.Predict,),
    b.Close: (b.Begin, b.Step, b.Close),
    b.Bind: (b.Close,),
    b.Endorsements: (b.Bind,),
}
"""For each request, those that it may come after."""


class Declined(Exception):
    """The agent goes no further. The text is for its owner, and only the objection is sent."""

    def __init__(self, objection: b.Objection, text: str, neighbour: str = "") -> None:
        super().__init__(text)
        self.objection, self.neighbour = objection, neighbour


@contextmanager
def _in_range(objection: b.Objection) -> Iterator[None]:
    """Decline with this objection if the arithmetic inside fails."""
    try:
        with np.errstate(all="ignore"):  # what is not finite cannot be masked, and shows there
            yield
    except (ArithmeticError, np.linalg.LinAlgError):
        raise Declined(objection, "its figures left the range of the masked sums.") from None


@lru_cache(2048)
def _has_signed(card: Card, proof: bytes, statement: bytes) -> bool:
    """Verify a signature, with a cache, since agents in one process ask about the same ones."""
    return card.verifies(proof, statement)


class Attempt:
    """An agent's state from the ETC's call to its consent. `_FOLLOWS` gives the order."""

    def __init__(self, call: b.AnyCall, party: Party, seed: bytes) -> None:
        """`seed` is secret, and decides its starting point."""
        self.call, self.party, self.market = call, party, party.terms.welcome.market
        self.periods = range(call.period, call.last + 1)
        self.portfolio = party.portfolio(self.periods)
        self.label = masks.attempt_label(self.market, call.run, call.period, call.attempt)
        self.secret = Keystream(seed)
        self.private = X25519PrivateKey.generate()
        self.key = masks.fresh_key(self.private)
        self.products: Sequence[Product] = [(c, p) for c in CARRIERS for p in self.periods]
        self.width = len(self.products)
        """Of a field of products, which may have permits too."""
        self.plan: box.Plan | None = None
        """What it has consented to."""
        self.transcript: Transcript | None = None
        """None unless the operator is checked."""
        if isinstance(call, b.CheckedCall):
            self.transcript = Transcript(call.terms)
            self.transcript.add(call)
        self._last: type = b.Call
        self._begins = 0
        self._neighbours: list[Card] = []
        self._trouble: Declined | None = None
        """What it would have declined with, had that not told a checked ETC who it is."""
        self.settled = range(0)
        """The periods that it is asked to sign for."""
        # `Group`, `Begin` and `Bind` set these, and `_FOLLOWS` lets no request need them earlier.
        self.masks: masks.Masks
        self.interior: Interior
        self._proposed: tuple[box.Plan, list[Product]]

    def offer_key(self) -> b.Key:
        """Return its fresh key for this attempt's masks, signed with its card's key."""
        proof = self.party.keys.sign(masks.key_statement(self.label, self.key, self.call.name))
        return b.Key(*self.call[:4], self.key, proof)

    def answer(self, request: b.Request, raw: bytes) -> b.Masked | b.Endorsement | b.Consent:
        """Return the answer to the attempt's next request.

        Raises Declined to leave the attempt, or WireError for a request that makes no sense.
        """
        if self._last not in _FOLLOWS[type(request)]:
            raise WireError("invalid", "its request is out of turn")
        if len(getattr(request, "price_step", range(self.width))) != self.width:
            raise WireError("invalid", "its `price_step` has the wrong length")
        if isinstance(request, b.Endorsements):
            return self._confirm(request, raw)
        if isinstance(request, b.Bind):
            self.settled = self._settled(request)
        elif isinstance(request, b.Begin):
            self._admit(request)
        self._last = type(request)
        if self.transcript:
            self.transcript.add(request)
        if isinstance(request, b.Group):
            self.masks = self._join(request)
            if (attendance := self.party.attendance) and isinstance(self.call, b.CheckedCall):
                attendance.join(self.call, request, self.party.peers.company(attendance.card))
        if not isinstance(request, b.Bind):
            return b.Masked(*request[:4], b.Blob(self._masked(request)))
        with _in_range("unsound" if self.transcript else "range"):
            self._proposed = self._propose(request)
        if self.transcript:
            return b.Endorsement(*request[:4], self.party.keys.sign(self.transcript.statement()))
        return self._consent(request, raw)

    def _masked(self, request: b.Request) -> bytes:
        """Return its masked part of this round's sum.

        A decline is not masked, and the round in which it comes would tell the ETC a figure. So
        with a checked one the agent stays in, and makes noise of the sum.
        """
        exchange = b.EXCHANGES[type(request)]
        if self._trouble is None:
            try:
                with _in_range("range"):
                    fields = self._fields(request)
                    vector = sums.pack(exchange, self.width, fields)
                    return self.masks.hide(request.round, vector, self.secret)
            except Declined as declined:
                if not self.transcript:
                    raise
                self._trouble = declined
                text = "%s: it answers only noise in attempt %d at period %d: %s"
                logger.warning(text, request.name, self.call.attempt, request.period, declined)
        noise = self.secret.read(fixed_point.WIDTH * sums.length(exchange, self.width))
        if self._trouble.objection != "range":
            return noise
        count = self.masks.hide(request.round, np.array([1 + sums.OVERFLOWED]), self.secret)
        return count + noise[len(count) :]

    def _admit(self, begin: b.Begin) -> None:
        carriers = [carrier for carrier in CARRIERS if carrier in begin.carriers]
        if not (min(begin.size, begin.price, begin.extent) > 0 and carriers):
            raise WireError("invalid", "its scale makes no sense")
        self._begins += 1
        if self.transcript and self._begins > b.MOST_BEGINS:
            raise Declined(
                "attempts",
                f"the ETC began anew over {b.MOST_BEGINS} times in one attempt, which the method "
                "never does. It may be probing for single agents' figures. Tell your neighbours.",
            )
        self.products = [(carrier, period) for carrier in carriers for period in self.periods]
        self.width = len(self.products) + (1 if "permits" in begin.carriers else 0)

    def _confirm(self, endorsements: b.Endorsements, raw: bytes) -> b.Consent:
        """Consent, if each neighbour has signed the same transcript."""
        if not self.transcript:
            raise WireError("invalid", "its request is out of turn")
        self._last, statement = b.Endorsements, self.transcript.statement()
        proofs = dict(zip(self._neighbours, endorsements.signatures, strict=False))
        unsigned = [
            card.name
            for card in self._neighbours
            if not _has_signed(card, proofs.get(card, b""), statement)
        ]
        if unsigned or len(endorsements.signatures) > len(proofs):
            raise Declined(
                "unequal",
                f"the ETC cannot show that {listing(unsigned or ['its neighbours'])} had the same "
                "terms, requests and prices. It may be singling someone out. Tell your neighbours.",
            )
        return self._consent(endorsements, raw)

    def _settled(self, bind: b.Bind) -> range:
        """Return the periods that it is asked to sign for. The rest are the look-ahead."""
        count, odd = divmod(len(bind.prices) * len(self.periods), len(self.products))
        ahead = len(self.periods) - count
        if odd or len(bind.quanta) not in (len(bind.prices), self._signed(count)) or not count:
            raise WireError("invalid", "its `prices` or `quanta` have the wrong length")
        if not 0 <= ahead <= (self.party.charter.lookahead if self.party.charter else 0):
            raise WireError("invalid", "its `prices` do not fit the market's look-ahead")
        return self.periods[:count]

    def _signed(self, periods: int) -> int:
        """Return how many products it may sign for. Heat that is no product follows power."""
        return periods * (len(CARRIERS) if self.products[0][0] == "power" else 1)

    def _fields(self, request: b.Request) -> Fields:
        match request:
            case b.Group():
                return survey(self.portfolio.programme, self.products)
            case b.Begin():
                self._start(request)
                return self.interior.respond()
            case b.Step():
                self.interior.step(request.length, request.unit, request.volume)
                return self.interior.respond()
            case b.Predict():
                return self.interior.predict(np.array(request.price_step))
            case b.Correct():
                step = np.array(request.price_step)
                return self.interior.correct(step, request.centre, request.second)
            case b.Close():
                return self.interior.close(np.array(request.price_step), request.exact)
        raise WireError("invalid", "its request is out of turn")

    def _uniform(self, count: int) -> Array:
        return np.asarray(np.frombuffer(self.secret.read(8 * count), "<u8") * 2.0**-64)

    def _join(self, group: b.Group) -> masks.Masks:
        """Check that the group is large enough, and that its keys are its members' own."""
        if group.key != self.key:
            raise Declined("lost", "it has lost the key that it sent for this attempt.")
        others, peers = group.neighbours, self.party.peers
        if group.size < peers.group:
            raise Declined(
                "group",
                f"it would be summed in a group of {group.size}, and accepts none below "
                f"{peers.group}. To trade all the same, lower `group` in its file.",
            )
        cards = [Card(*other[:4]) for other in others]
        keys = [self.key, *(other.key for other in others)]
        self._check_neighbours(group, cards, keys)
        if rejected := peers.objection(cards):
            neighbour, why = rejected
            raise Declined("keys", why, neighbour)
        self._neighbours = cards
        told = self.transcript.digest if self.transcript else None
        try:
            return masks.Masks(
                self.private, keys[1:], self.label, group.digest, group.size, self.key, told
            )
        except ValueError:
            raise Declined("keys", "a neighbour's key is unusable. Tell the operator.") from None

    def _check_neighbours(self, group: b.Group, cards: list[Card], keys: list[bytes]) -> None:
        """Decline unless there are enough neighbours, all distinct, each with a key it signed."""
        own = self.party.keys.signing.public_key().public_bytes_raw()
        names = {self.call.name, *(card.name for card in cards)}
        signing_keys = {own, *(card.signing_key for card in cards)}
        are_distinct = len(keys) == len(set(keys)) == len(names) == len(signing_keys)
        if not are_distinct or len(cards) != masks.neighbour_count(group.size):
            raise Declined(
                "keys", "the ETC named too few neighbours, or one twice. Tell its operator."
            )
        for card, other in zip(cards, group.neighbours, strict=True):
            statement = masks.key_statement(self.label, other.key, card.name)
            if not _has_signed(card, other.proof, statement):
                raise Declined(
                    "keys", f"the ETC gave it a key that {card.name} has not signed. Tell both."
                )
        if len(keys) == group.size and masks.group_digest(keys) != group.digest:
            raise Declined("keys", "the ETC's digest is not that of the group. Tell its operator.")

    def _start(self, start: b.Begin) -> None:
        left_out = {carrier for carrier, _ in self.portfolio.products}.difference(start.carriers)
        programme, has_permits = self.portfolio.programme, "permits" in start.carriers
        if "power" in left_out or (left_out and not programme.can_do_without("heat")):
            raise Declined("unsound", "the auction leaves out a carrier that it entered.")
        scale = sums.Scale(start.size, start.price, start.extent)
        self.interior = Interior(programme, self.products, scale, self._uniform, has_permits)

    def _propose(self, bind: b.Bind) -> tuple[box.Plan, list[Product]]:
        """Return the plan that it is ready to sign, and the products that it signs for."""
        products = [product for product in self.products if product[1] in self.settled]
        untraded: list[Product] = []
        if len(bind.quanta) > len(products):
            untraded = [("heat", period) for period in self.settled]
        return self._plan(bind, untraded), products + untraded

    def _consent(self, request: b.Bind | b.Endorsements, raw: bytes) -> b.Consent:
        (plan, products), party = self._proposed, self.party
        self.plan, head = plan, (*request[:4], digest(raw))
        locked = b.Blob(box.lock(plan, party.keys, self.market, self.settled))
        if party.terms.awards != "sealed":
            if party.attendance and not plan.deals:
                party.attendance.expect_no_award(self.call.period)
            supplies = [float(plan.supply(p)) if p in plan.deals else None for p in products]
            return b.Consent(*head, supplies, [], b.Blob(b""), locked)
        from protocol.blind.commitments import ORDER, commit

        values, blindings = list(map(plan.supply, products)), list(map(plan.blinding, products))
        hidden = self.masks.hide_scalars(request.round, values + blindings, ORDER)
        commitments = list(map(commit, values, blindings))
        self.plan = plan._replace(commitments=dict(zip(products, commitments, strict=True)))
        return b.Consent(*head, [], commitments, b.Blob(hidden), locked)

    def _margins(self, bind: b.Bind) -> tuple[Polished, margins.Margins]:
        """Return its schedule and how far the final figures may be off, unless that is unsound."""
        end = None if self._trouble else self.interior.polished
        if end is not None and min(bind.quanta) > 0:
            if self.transcript:
                found = margins.by_own_size(self.interior, end, self.portfolio.programme)
            else:
                volume = sum(bind.quanta) * sums.QUANTA * len(self.periods) / len(self.settled)
                found = margins.by_market_scale(self.interior, end, volume)
            if found.is_best:
                return end, found
        raise Declined("unsound", "the auction ended before its schedule was the best for it.")

    def _plan(self, bind: b.Bind, untraded: list[Product]) -> box.Plan:
        """Return the deals and readings of its polished schedule, at the final prices."""
        end, margin = self._margins(bind)
        deals = self._deals(bind, end, margin, untraded)
        readings, ahead = self._readings(end, untraded)
        return box.Plan(self.secret.read(KEY), deals, readings, ahead=ahead)

    def _deals(
        self, bind: b.Bind, end: Polished, margin: margins.Margins, untraded: list[Product]
    ) -> dict[Product, box.Deal]:
        """Return its supplies in whole quanta, or decline prices and quanta that do not fit."""
        setting = self.portfolio.programme.setting
        size, level, _ = self.interior.scale
        count = len(self.products)
        own = (end.supply[:count] * size).tolist(), (end.prices[:count] * level).tolist()
        entered, deals = set(self.portfolio.products), {}
        rows = [row for row in zip(self.products, *own, strict=True) if row[0][1] in self.settled]
        rows += [(product, 0.0, 0.0) for product in untraded]
        terms = zip_longest(bind.prices, bind.quanta)
        for (product, supply, planned), (price, quantum) in zip(rows, terms, strict=True):
            planned = min(max(planned, setting.floor), setting.cap)
            allowed = margins.SOUND * max(abs(planned), margin.price)
            if price is None and abs(supply) <= margin.quantity:
                supply = 0.0
            elif price is None or not abs(price - planned) <= allowed:
                raise Declined("unsound", "the final prices are not those that it planned for.")
            if product in entered:
                if abs(supply) <= NIL * min(margin.largest, size):
                    supply = 0.0
                beside = min(margin.largest, quantum * sums.QUANTA)
                whole = round(sums.stated(supply, beside) / quantum)
                if not abs(whole * quantum - supply) <= margin.quantity:
                    raise Declined("unsound", "the ETC's quantum is too coarse for its quantities.")
                deals[product] = box.Deal(whole, quantum, price)
        return deals

    def _readings(
        self, end: Polished, untraded: list[Product]
    ) -> tuple[dict[int, Readings], dict[int, Readings]]:
        """Return its devices' readings in the settled periods, and in the look-ahead."""
        size = self.interior.scale.size
        planned_readings = self.portfolio.readings((end.quantities * size).tolist()).items()
        readings = {period: each for period, each in planned_readings if period in self.settled}
        for name, amounts in (("unmet", end.unmet), ("spilt", end.spilt)):
            for carrier, period in (*self.products, *untraded):
                if period in readings:
                    readings[period][f"{carrier}_{name}"] = amounts[carrier, period] * size
        ahead = {period: each for period, each in planned_readings if period not in self.settled}
        return readings, ahead
