"""What the ledger's queries return, beside the results in `protocol.results`."""

from typing import NamedTuple, TypedDict

from protocol.terms import Carrier


class StoredAward(NamedTuple):
    """An agent's award, as the ledger holds it."""

    name: str
    period: int
    """The last that it covers."""
    raw: bytes
    """As the ETC signed it."""


class TraceRow(TypedDict):
    """One carrier in one round of the paper's auction. Its keys are the table's columns."""

    round: int
    carrier: Carrier
    price: float | None
    mu: float | None
    omega: float | None
    supply_told: float | None
    demand_told: float | None
    demand: float | None
    supply: float | None
    balance_residual: float | None
    price_residual: float | None


class IterationRow(TypedDict):
    """One iteration of a blind auction. Its keys are the table's columns."""

    attempt: int
    iteration: int
    gap: float | None
    balance_residual: float | None
    price_residual: float | None
