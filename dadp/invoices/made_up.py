"""Made-up meter readings and a tariff for a demo's run, and the invoices from them."""

import csv
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from dadp.invoices import folder, sources
from dadp.invoices.meter_columns import MADE_UP
from dadp.invoices.settling import Invoices, bill
from dadp.invoices.tariff import FORMAT, read_tariff
from dadp_io.errors import InputError
from dadp_io.host.files import csv_text, read_text, replacing
from deploy.folders import ETC_FOLDER
from etc_server.service.config import MARKET_FILE, load_market
from protocol.terms import PER_MWH

METERS_FILE, TARIFF_FILE, INVOICES_FOLDER = "meters.csv", "tariff.toml", "invoices"
SEED = 0
PRICES = {"short_price": 380.0, "long_price": 40.0, "fee": 80.0}
"""Per MWh."""
OWN_ERROR, SHARED_ERROR, MEMORY = 0.2, 0.1, 0.8
"""A forecast's errors as shares of the award, and how much of one lasts into the next period."""


def settle_example(run: Path, unmetered: Collection[str] = ()) -> Invoices:
    """Write `meters.csv`, `tariff.toml` and `invoices/` into a finished run's folder.

    A market with a retailer's tariff is settled by the community rule.
    """
    for path in (run / METERS_FILE, run / TARIFF_FILE, run / INVOICES_FOLDER / "summary.html"):
        if path.exists() and not MADE_UP.search(read_text(path)[0]):
            raise InputError(f"{path}: this is not an example's. Choose another --out.")
    community = load_market(run / ETC_FOLDER / MARKET_FILE).rules.retailer is not None
    members = sources.Membership(community=community)
    schedules = sources.from_run(run / ETC_FOLDER, None, None, sources.quietly, members)
    assert schedules.calendar
    unit, count = schedules.calendar.unit, len(schedules.periods)
    prices = {key: price / PER_MWH[unit] for key, price in PRICES.items()}
    table: dict[str, Any] = {"format": FORMAT, "unit": unit}
    table |= {"rule": "community", "fee": prices["fee"]} if community else prices
    if unmetered:
        table["unmetered"] = sorted(unmetered)
    with replacing(run / TARIFF_FILE) as file:
        file.write(f"# Made-up prices, per {unit}.\n{tomli_w.dumps(table)}")

    awards = {
        name: own["power"].quantity
        for name, own in schedules.parties.items()
        if "power" in own and name not in unmetered
    }
    errors = np.random.default_rng(SEED).normal(size=(count, len(awards) + 1))
    for period in range(1, count):
        errors[period] = MEMORY * errors[period - 1] + (1 - MEMORY**2) ** 0.5 * errors[period]
    awarded = np.array(list(awards.values())).reshape(-1, count).T
    readings = awarded * (1 + OWN_ERROR * errors[:, 1:] + SHARED_ERROR * errors[:, :1])
    clock = read_tariff(run / TARIFF_FILE, schedules, []).clock
    with replacing(run / METERS_FILE) as file:
        file.write("# Made-up readings: the awards with random errors. No meter measured them.\n")
        rows = csv.writer(file, lineterminator="\n")
        headings = (f"{csv_text(name)} ({unit})" for name in awards)
        rows.writerow(["start" if clock.start else "period", *headings])
        for period, row in zip(schedules.periods, readings.round(3) + 0.0, strict=True):
            begins = clock.begins(period)
            when = begins.isoformat(timespec="minutes") if begins else period
            rows.writerow([when, *(f"{value:.3f}" for value in row)])
    invoices = bill(schedules, [(run / METERS_FILE, "power")], run / TARIFF_FILE)
    folder.write(invoices, run / INVOICES_FOLDER)
    return invoices
