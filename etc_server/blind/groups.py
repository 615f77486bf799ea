"""Who is summed together in one attempt, and adding up what they send."""

from collections.abc import Mapping

import numpy as np

from etc_server.auction import Entrant
from protocol.blind import fixed_point, masks, sums
from protocol.blind import messages as b
from protocol.blind.barrier import Array

COUNTING = 1e-6
"""How far a count may be from a whole number, by the random filling of its terms' last bits."""


class Noise(Exception):
    """The answers do not add up. Masks hide whose fault that is."""


class Groups:
    """Everyone, or with lines those at each node."""

    def __init__(self, entrants: Mapping[str, Entrant], keys: Mapping[str, b.Key]) -> None:
        self.entrants, self.keys = entrants, keys
        self.members: dict[str, list[str]] = {}
        for name in sorted(entrants):
            self.members.setdefault(entrants[name].node or "", []).append(name)
        self.of = {name: k for k, names in enumerate(self.members.values()) for name in names}

    def introductions(self) -> dict[str, tuple[bytes, int, bytes, list[b.Neighbour]]]:
        """For each agent, the last fields of its `Group`."""
        known = {
            name: b.Neighbour(name, card.agent_role, card.transport_key, card.signing_key, *key[4:])
            for name, key in self.keys.items()
            for card in [self.entrants[name].card]
        }
        found = {}
        for names in self.members.values():
            keys = {name: known[name].key for name in names}
            digest = masks.group_digest(keys.values())
            for name, others in masks.neighbours(keys).items():
                found[name] = keys[name], len(names), digest, [known[other] for other in others]
        return found

    def add(self, exchange: str, products: int, frames: Mapping[str, bytes]) -> dict[str, Array]:
        """Each group's sum. Its masks cancel only if every member sent what it should."""
        totals = (fixed_point.add(frames[n] for n in names) for names in self.members.values())
        vectors = fixed_point.decode(b"".join(totals)).reshape(len(self.members), -1)
        fields = sums.unpack(exchange, products, vectors)
        sizes = [len(names) for names in self.members.values()]
        if not np.allclose(fields["members"][:, 0], sizes, 0, COUNTING):
            raise Noise("the masked sums are noise")
        return fields

    def open_supplies(self, consents: Mapping[str, b.Consent]) -> Array:
        """Each group's net supply in quanta."""
        return np.array(
            [
                np.sum([[supply or 0.0 for supply in consents[n].supplies] for n in names], axis=0)
                for names in self.members.values()
            ]
        )

    def sealed_supplies(self, consents: Mapping[str, b.Consent]) -> Array:
        """The same from masked sums, which must be what the commitments add up to."""
        from protocol.blind.commitments import ORDER, commit, total

        found = []
        for names in self.members.values():
            opened = masks.add_scalars((consents[name].vector for name in names), ORDER)
            supplies, blindings = opened[: len(opened) // 2], opened[len(opened) // 2 :]
            columns = zip(*(consents[name].commitments for name in names), strict=True)
            if list(map(total, columns)) != list(map(commit, supplies, blindings)):
                raise Noise("the commitments do not add up")
            found.append(supplies)
        return np.array(found, dtype=float)
