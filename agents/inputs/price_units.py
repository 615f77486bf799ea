"""Warnings of an agent's prices that seem to have been left per MWh."""

from collections.abc import Iterator

from agents.devices.curve import COEFFICIENTS
from agents.participant import Participant, Series
from dadp_io.notes import Note
from protocol.settings.price_units import DEAREST_KWH, HIGHEST_CAP, left_in_mwh


def own_unit_warnings(participant: Participant) -> Iterator[Note]:
    """Yield them for a participant whose figures are in kWh, and in money like the euro."""

    def check(key: str, *figures: Series, most: float = DEAREST_KWH) -> Iterator[Note]:
        prices = (p for each in figures for p in (each if isinstance(each, tuple) else [each]))
        return left_in_mwh(f"{participant.name}'s {key}", prices, most)

    for key, (role, curve) in participant.all_curves.items():
        # Not to go without power may be worth several times any price.
        most = HIGHEST_CAP / 2 if role == "la" else DEAREST_KWH
        yield from check(f"`{key}.{COEFFICIENTS[role][0]}`", curve.linear, most=most)
        yield from check(f"price in `{key}.steps`", *(p for _, p in curve.steps), most=most)
    for name, device in participant.devices.items():
        for key in ("n", "wear", "fee"):
            yield from check(f"`{name}.{key}`", getattr(device, key, None) or 0.0)
