"""An agent's prices as a tariff for evcc."""

import msgspec

from agents.house.plan_file import HousePlan


def prices(plan: HousePlan | None) -> bytes:
    """Return the cost of a kWh in each period. Those without a price are left out."""
    return msgspec.json.encode(
        [
            {"start": row.start, "end": row.end, "value": row.kwh_price}
            for row in (plan.periods if plan else ())
            if row.start and row.end and row.kwh_price is not None
        ]
    )
