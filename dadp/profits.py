"""What each agent has gained in a run, by its own account and so by its true curves."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from agents.account import UNAWARDED, AccountEntry
from agents.devices.programme import Readings
from dadp.outcomes import Accounts, readings_of, rows_of
from dadp_io.errors import InputError
from protocol.terms import CARRIERS, Role

FIGURES = "payment", "cost", "value", "profit"


def period_profits(
    name: str, role: Role, account: Sequence[AccountEntry]
) -> dict[int, dict[str, float]]:
    """Return the figures of each period with an award. No account has what others were paid."""
    worth, payments = _worth(name, account), dict[int, float]()
    for row in rows_of(account):
        if row["status"] not in UNAWARDED:
            payments[row["period"]] = payments.get(row["period"], 0.0) + float(row["payment"])
    found = {}
    for period, payment in payments.items():
        own = worth.get(period, {})
        cost, value = (sum(own.get(f"{c}_{key}", 0.0) for c in CARRIERS) for key in FIGURES[1:3])
        profit = value - cost + (payment if role == "esp" else -payment)
        found[period] = dict(zip(FIGURES, (payment, cost, value, profit), strict=True))
    return found


def _worth(name: str, account: Sequence[AccountEntry]) -> dict[int, Readings]:
    bids = [entry for entry in account if entry["format"] == 1]
    if not all("worth" in entry for entry in bids):
        raise InputError(
            f"An earlier release kept the account of {name}, without its costs and values. Run the "
            "scenario again."
        )
    return readings_of(account) | {entry["period"]: entry["worth"] for entry in bids}


def profit_rows(
    accounts: Accounts, roles: Mapping[str, Role], periods: Sequence[int] | None
) -> Iterator[dict[str, Any]]:
    """Yield a row for each agent, or one for each agent and each of these periods."""
    for name, account in accounts.items():
        own = period_profits(name, roles[name], account)
        if periods is None:
            yield {"name": name} | {
                key: sum((x[key] for x in own.values()), 0.0) for key in FIGURES
            }
        else:
            for period in periods:
                yield {"name": name, "period": period} | own.get(
                    period, dict.fromkeys(FIGURES, 0.0)
                )
