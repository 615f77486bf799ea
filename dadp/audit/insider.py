"""What an agent knows of itself, and so brings to a coalition."""

from collections.abc import Iterator
from contextlib import suppress

from agents.account import STATE_FILE, read_state
from dadp.audit.marginal import Product
from dadp.parties import Party
from dadp_io.errors import InputError
from protocol.blind.messages import AnySchedule
from protocol.terms import Carrier, Role


class Insider:
    """Reads an agent's account as a stream, so ask for auctions in their order."""

    def __init__(self, party: Party | None = None) -> None:
        self.party = party
        self._entries = self._read()
        self._period, self._quantities = 0, dict[Product, float]()

    def _read(self) -> Iterator[tuple[int, dict[Product, float]]]:
        if self.party and self.party.folder:
            with suppress(InputError, KeyError, TypeError, ValueError):  # `integrity` reports it
                for entry, _ in read_state(self.party.folder / STATE_FILE):
                    rows = entry["rows"] if entry["award"] else []
                    own = {(row["carrier"], row["period"]): float(row["quantity"]) for row in rows}
                    yield int(entry["period"]), own

    def supplies(self, award: AnySchedule | None) -> dict[Product, float] | None:
        """Return its net supply in each product that it entered, or None without its account."""
        if award is None:
            return None
        found = {
            (line.carrier, line.period): line.quantity
            for line in award.lines
            if line.quantity is not None
        }
        if not found:
            while self._period < award.period and (entry := next(self._entries, None)):
                self._period, self._quantities = entry
            found = self._quantities if self._period == award.period else {}
        sign = 1 if award.role == "esp" else -1
        return {product: sign * quantity for product, quantity in found.items()} or None

    def can_be(self, side: Role, product: Product) -> bool | None:
        """Return whether it counts among a product's buyers or sellers. None without its file."""
        own = self.party.private if self.party else None
        if not own:
            return None
        carrier, period = product
        store = any((name == "heat_store") == (carrier == "heat") for name in own.stores)
        other = own.generation if own.role == "la" else own.heat_pump
        takes_part = carrier in own.carriers(period)
        if own.role != side:
            return takes_part and bool(store or (other and carrier == "power"))
        only_pump = side == "esp" and carrier == "power" and not (own.chp or own.plants)
        return takes_part and bool(store or not only_pump)

    def half_slopes(self, carrier: Carrier) -> list[float]:
        """Return each m or β that its curves have."""
        own = self.party.private if self.party else None
        spec = own.curves.get(carrier) if own else None
        series = spec.quadratic if spec else ()
        return list(set(series)) if isinstance(series, tuple) else [series]
