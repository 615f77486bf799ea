"""The findings on the pieces that the ETC reads from a response, and putting names to them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import combinations

from agents.devices.keys import value_in
from agents.participant import Participant
from dadp.audit.findings import Finding
from dadp.audit.knowledge import remedy_for
from dadp.audit.marginal import Piece
from dadp.audit.register import Register, fitting
from protocol.keys import Card
from protocol.terms import Role, Unit

MOST = 200
"""Different pieces that are kept of one group, and `MOST_IN_ALL` of a market."""
MOST_IN_ALL = 2000
MOST_STORES = 10
"""In a group whose files are set against a store's power."""
NAMELESS = "The design concedes this. Public capacities or bills may put a name to a piece."
_NAMED = "The design concedes this. A flat cost is hidden only among others of the same capacity."
_PROVISOS = {
    "offer": ", if that price has no slight slope",
    "store": ", which may be several stores' together, if no connection's limit or fee is mixed in",
    "ramp": ", if it is one plant's and the same while its ramp binds",
    "chp": ", if it is a back-pressure plant's",
}


class Pieces:
    """Keeps the pieces seen in each group's sums, and names their owners where it can."""

    def __init__(self, observer: str, cards: Mapping[str, Card], register: Register | None) -> None:
        self.observer, self.cards, self.register = observer, cards, register
        self.hours = 1.0
        self.unit: Unit = "MWh"
        self._kept: defaultdict[frozenset[str], list[Piece]] = defaultdict(list)
        self._count = 0

    def keep(self, names: frozenset[str], piece: Piece) -> None:
        """Keep a piece of the group `names`. Of those that are the same, the most exact stays."""
        kept = self._kept[names]
        same = next((place for place, other in enumerate(kept) if _same(piece, other)), None)
        if same is not None:
            kept[same] = min(kept[same], piece, key=lambda each: (not each.tied, each.error))
        elif len(kept) < MOST and self._count < MOST_IN_ALL:
            kept.append(piece)
            self._count += 1

    def findings(self, private: Mapping[str, Participant]) -> Iterator[Finding]:
        """Yield a note on each piece, with its owner's name where the observer can tell it."""
        found: dict[object, Finding] = {}
        for names, kept in self._kept.items():
            sizes = self._sizes(names)
            for piece in kept:
                if piece.kind == "store" and _is_no_store(piece, names, private, self.hours):
                    continue
                for each in self._told(piece, names, sizes, private):
                    about = (
                        each.subject,
                        each.carrier,
                        *map("{:.5g}".format, each.recovered.values()),
                    )
                    found.setdefault(about if each.recovered else each.message, each)
        yield from found.values()
        if self.register and self.cards and not self.register.of(self.cards):
            text = f"{self.register.path.name} names no agent of this market"
            remedy = "Write each name as it stands on the roster."
            yield Finding("inference", "note", self.observer, None, text, remedy)

    def _sizes(self, names: frozenset[str]) -> list[tuple[str, float]]:
        if not self.register:
            return []
        entries = self.register.of(names)
        return [(each.name, self.register.size(each, self.hours, self.unit)) for each in entries]

    def _told(
        self,
        piece: Piece,
        names: frozenset[str],
        sizes: list[tuple[str, float]],
        private: Mapping[str, Participant],
    ) -> Iterator[Finding]:
        count = piece.tied if piece.kind in ("offer", "store") else 1
        fits = fitting(sizes, piece.size, piece.error + 1e-6, count) if piece.size else []
        owners = fits[0] if fits and len(fits) == 1 else ()
        how, remedy = "by its capacity in the register", _NAMED
        if len(names) == 1:
            owners, how, remedy = (
                tuple(names),
                "as the only agent in its group",
                remedy_for("group"),
            )
        elif {name for name, _ in sizes} < names:
            how += ", unless an agent that is not listed has the same"
        shared = len(owners) > 1
        named = [
            self._named(piece, name, shared, how, remedy, private.get(name)) for name in owners
        ]
        if named and all(named):
            yield from filter(None, named)
        elif piece.kind != "chp" and not (piece.kind == "ramp" and piece.size):
            # Those two rest on the kind of plant, so only a name that fits makes them a finding.
            text = f"{self.observer} sees {self._described(piece, 'a nameless')}"
            text += _proviso(piece)
            if fits and len(fits) > 1:
                text += "; by the register it may be " + ", or ".join(map(" with ".join, fits[:5]))
                if len(fits) > 5:
                    text += ", or others"
            about = self.observer, None, text, NAMELESS, self._figures(piece, piece.side)
            yield Finding("inference", "note", *about, piece.carrier, piece.period)

    def _named(
        self,
        piece: Piece,
        name: str,
        shared: bool,
        how: str,
        remedy: str,
        truth: Participant | None,
    ) -> Finding | None:
        """None if its own file shows that the piece is another's."""
        card = self.cards.get(name)
        side: Role = "esp" if card and card.role == "esp" else piece.side
        figures, error = self._figures(piece, side), None
        if shared:
            figures = {
                key: each for key, each in figures.items() if key not in ("capacity", "power")
            }
        if truth and piece.price is not None:
            error = _grade(truth, piece, _stated(piece.price))
            if piece.carrier not in truth.markets or (error or 0.0) > 0.01:
                return None
        text = f"{self.observer} sees {self._described(piece._replace(side=side), 'a')}"
        text += f"{_proviso(piece)}, and can tell that it is "
        text += f"{'in part ' if shared else ''}{name}'s {how}"
        if error is not None and error <= 1e-6:
            text += "; its own file agrees"
        about = self.observer, name, text, remedy, figures, piece.carrier, piece.period
        return Finding("inference", "note", *about, error=error)

    def _figures(self, piece: Piece, side: Role) -> dict[str, float]:
        if not piece.size:
            return {"m": _rounded(piece.half_slope, piece.error)}
        # The bound on a counted offer allows for far more sloping curves than there usually are.
        power = _rounded(piece.size / self.hours, piece.error / (10 if piece.tied else 1))
        if piece.price is None:
            return {"power": power}
        return {"capacity": power, "n" if side == "esp" else "alpha": _stated(piece.price)}

    def _described(self, piece: Piece, article: str) -> str:
        figures, when = self._figures(piece, piece.side), f"in period {piece.period}"
        if not piece.size:
            return f"{article} {piece.carrier} plant with m = {figures['m']:.6g} {when}"
        power = f"{next(iter(figures.values())):.7g} {self.unit.removesuffix('h')}"
        if piece.price is None:
            return f"{article} store of {power} in the {piece.carrier} market {when}"
        kind = "offer" if piece.side == "esp" else "bid"
        tied = f", shared by {piece.tied} that tie," if (piece.tied or 1) > 1 else ""
        price = f"at a flat price of {_stated(piece.price):.7g}"
        return f"{article} {piece.carrier} {kind} of {power}{tied} {price} {when}"


def _proviso(piece: Piece) -> str:
    """None where the sums count the offers, which confirms them."""
    return "" if piece.tied else _PROVISOS[piece.kind]


def _same(one: Piece, other: Piece) -> bool:
    error = one.error + other.error + 1e-6
    return (
        (one.kind, one.carrier) == (other.kind, other.carrier)
        and math.isclose(one.size, other.size, rel_tol=error)
        and math.isclose(one.half_slope, other.half_slope, rel_tol=error)
        and math.isclose(one.price or 0.0, other.price or 0.0, rel_tol=1e-6, abs_tol=1e-6)
    )


def _rounded(value: float, error: float) -> float:
    """Return the shortest decimal within the relative error, which is the likeliest true figure.

    If there is none, it keeps the last digit that the error leaves whole.
    """
    margin = value * max(error, 1e-7)
    digits = -math.ceil(math.log10(margin))
    shorter = round(value, digits - 1)
    return shorter if abs(shorter - value) <= margin else round(value, digits)


def _stated(price: float) -> float:
    return round(float(f"{price:.7g}"), 7) + 0.0


def _grade(truth: Participant, piece: Piece, price: float) -> float | None:
    """Against the nearest flat price in its file. None if other devices may be what set it."""
    flat = []
    for key, (_, spec) in truth.all_curves.items():
        if spec.custom:
            return None
        if (key == "heat") == (piece.carrier == "heat"):
            costs = [cost for _, cost in spec.steps] if spec.steps else [spec.linear]
            flat += [value_in(cost, piece.period) for cost in costs]
    if truth.chp:
        flat.append(value_in(truth.chp.n, piece.period))
    error = min((abs(price - cost) / (abs(cost) or 1.0) for cost in flat), default=1.0)
    return None if truth.devices and error > 1e-6 else error


def _is_no_store(
    piece: Piece, names: frozenset[str], private: Mapping[str, Participant], hours: float
) -> bool:
    """Whether all the group's files are at hand, and no set of their stores has that power."""
    if not names <= private.keys():
        return False
    stores = [store for name in names for store in private[name].stores.values()]
    if len(stores) > MOST_STORES:
        return False
    for side in ("charging", "discharging"):
        sizes = [value_in(getattr(store, side), piece.period) * hours for store in stores]
        sets = (own for count in range(len(sizes)) for own in combinations(sizes, count + 1))
        if any(math.isclose(sum(own), piece.size, rel_tol=piece.error + 1e-6) for own in sets):
            return False
    return True
