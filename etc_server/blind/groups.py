"""Who is summed together in one attempt, and adding up what they send."""

from collections.abc import Mapping

import numpy as np

from dadp_io.arrays import Array
from etc_server.auction import Entrant
from etc_server.blind.asking import Sums
from protocol.blind import fixed_point, masks
from protocol.blind import messages as b


class Groups:
    """A group is everyone, or with lines those of one zone. It is summed as one part, except in a
    search for a faulty agent, where each of its parts has masks of its own."""

    def __init__(self, split: Mapping[str, list[list[str]]]) -> None:
        """`split` has the parts of each group, by its name."""
        self.names = list(split)
        self.neighbours: dict[str, list[str]] = {}
        """Each agent's, once they are introduced."""
        self.parts = [part for parts in split.values() for part in parts]
        self.of_part = np.repeat(np.arange(len(split)), [len(parts) for parts in split.values()])
        self.of = {n: k for k, parts in enumerate(split.values()) for part in parts for n in part}

    def introductions(
        self, entrants: Mapping[str, Entrant], keys: Mapping[str, b.Key]
    ) -> dict[str, tuple[bytes, int, bytes, list[b.Neighbour]]]:
        """Choose each agent's neighbours, and return the last fields of its `Group`."""
        known = {}
        for name, fresh in keys.items():
            card = entrants[name].card
            public = card.agent_role, card.transport_key, card.signing_key
            known[name] = b.Neighbour(name, *public, fresh.key, fresh.proof)
        found = {}
        for names in self.parts:
            own = {name: known[name].key for name in names}
            digest = masks.group_digest(own.values())
            for name, others in masks.neighbours(own).items():
                self.neighbours[name] = others
                found[name] = own[name], len(names), digest, [known[other] for other in others]
        return found

    def add(self, frames: Mapping[str, bytes]) -> Array:
        """Return each part's sum. Its masks cancel only if every member sent what it should."""
        totals = (fixed_point.add(frames[name] for name in names) for names in self.parts)
        return fixed_point.decode(b"".join(totals)).reshape(len(self.parts), -1)

    def by_group(self, by_part: Sums) -> Sums:
        """Add the sums of each group's parts together."""
        if len(self.parts) == len(self.names):
            return by_part
        firsts = self.of_part.searchsorted(np.arange(len(self.names)))
        return {field: np.add.reduceat(rows, firsts) for field, rows in by_part.items()}

    def open_supplies(self, consents: Mapping[str, b.Consent]) -> Array:
        """Return each part's net supply in quanta, from open consents."""
        return np.array(
            [
                np.sum([[supply or 0.0 for supply in consents[n].supplies] for n in names], axis=0)
                for names in self.parts
            ]
        )

    def sealed_supplies(self, consents: Mapping[str, b.Consent]) -> Array:
        """Return each part's net supply in quanta, or NaN if its commitments do not open to it."""
        from protocol.blind.commitments import ORDER, commit, total

        found = []
        for names in self.parts:
            opened = masks.add_scalars((consents[name].vector for name in names), ORDER)
            supplies, blindings = opened[: len(opened) // 2], opened[len(opened) // 2 :]
            columns = zip(*(consents[name].commitments for name in names), strict=True)
            sound = list(map(total, columns)) == list(map(commit, supplies, blindings))
            found.append(supplies if sound else [np.nan] * len(supplies))
        return np.array(found, dtype=float)
