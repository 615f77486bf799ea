"""The folder of a settlement: a table and a page for each party, the summary, and the record."""

import csv
import json
import shutil
import tempfile
from collections.abc import Iterator
from itertools import compress
from pathlib import Path

import msgspec
import numpy as np

from dadp.invoices.amounts import ITEMS, Account, changed
from dadp.invoices.pages import Pages
from dadp.invoices.record import RECORD_FILE, Record
from dadp.invoices.settling import Invoices
from dadp.invoices.sources import Progress, quietly
from dadp.invoices.summary_page import summary_page
from dadp_io.arrays import Array
from dadp_io.errors import InputError
from dadp_io.host.files import csv_text
from deploy.folders import folder_names
from protocol.terms import MICRO

SUMMARY = "summary"
COLUMNS = (
    *("period", "start", "carrier", "award", "price", "meter", "deviation", "deviation_price"),
    *(*ITEMS, "total", "note"),
)
COMMUNITY_COLUMNS = "retail", "ceiling"
DECIMALS = 9
"""Of a quantity in a table. A meter's last digit in Wh is the sixth of a MWh."""
PRICE_DECIMALS = 12
"""Of a price that is a sum of others, which would otherwise show the errors of adding them."""


def check_free(out: Path, overwrite: bool, since: Path | None) -> None:
    """Refuse an `out` that is a file, the folder being corrected, or holds earlier invoices."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file. Give --out a folder.")
    if since and out.resolve() == since.resolve():
        raise InputError(f"{out}: it holds the invoices that are corrected. Choose another --out.")
    if (out / RECORD_FILE).exists() and not overwrite:
        raise InputError(
            f"{out}: it holds earlier invoices. Choose another --out, or pass --overwrite."
        )


def write(invoices: Invoices, out: Path, tell: Progress = quietly) -> None:
    """Write a settlement into a folder.

    Earlier invoices are replaced once the new ones are whole. No other file is touched.
    """
    earlier = set(Record.load(out).files) if (out / RECORD_FILE).exists() else set()
    out.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=out))
    try:
        _write(invoices, draft, tell)
        files = sorted(path.name for path in draft.iterdir())
        if others := [name for name in files if (out / name).exists() and name not in earlier]:
            raise InputError(f"{out}: it holds another {others[0]}. Choose another --out.")
        settled = invoices.schedules, invoices.tariff, invoices.meters
        record = Record.of(*settled, invoices.correction, invoices.made_up)
        record.files.extend(files)
        (draft / RECORD_FILE).write_bytes(msgspec.msgpack.encode(record))
        for path in [path for path in out.iterdir() if path.name in earlier]:
            path.unlink()
        for name in (RECORD_FILE, *files):
            (draft / name).replace(out / name)
    finally:
        shutil.rmtree(draft)


def _write(invoices: Invoices, folder: Path, tell: Progress) -> None:
    periods, pages = invoices.schedules.periods, Pages(invoices)
    # The summary comes first, so that a party of that name gets another.
    stems = folder_names([SUMMARY, *invoices.cents])
    times = [each.isoformat() if each else "" for each in pages.starts]
    leads = [f"{period},{time}" for period, time in zip(periods, times, strict=True)]
    written, columns = {}, list(COLUMNS)
    if invoices.tariff.is_community:
        columns += COMMUNITY_COLUMNS
    if invoices.earlier is not None:
        columns.append("earlier_meter")
    for done, name in enumerate(invoices.cents):
        tell("Writing invoices", done, len(invoices.cents))
        own = invoices.accounts(name)
        before = None if invoices.earlier is None else invoices.accounts(name, earlier=True)
        is_due = before is None or any(changed(each, before).any() for each in own)
        if is_due or any(invoices.cents[name]):
            written[name] = stem = stems[name]
            rows = (row for each in own for row in _rows(name, each, before, leads, invoices))
            _save(folder / f"{stem}.csv", "\n".join([",".join(columns), *rows, ""]))
            _save(folder / f"{stem}.html", pages.invoice(name, own, before))
    _save(folder / f"{SUMMARY}.html", summary_page(pages, written))
    _save(folder / f"{SUMMARY}.json", json.dumps(invoices.to_json(), indent=1) + "\n")
    _write_summary_table(invoices, folder / f"{SUMMARY}.csv", written)


def _write_summary_table(invoices: Invoices, path: Path, written: dict[str, str]) -> None:
    """Write a row for each party. `written` has the stem of each page that was written."""
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        sums = [*invoices.items, "total"]
        if invoices.tariff.is_community:
            sums += [*COMMUNITY_COLUMNS, "saving"]
        table.writerow(["name", *sums, "missing", "file"])
        for row in invoices.invoices:
            money = ("" if row[key] is None else f"{row[key]:.2f}" for key in sums)
            page = f"{written[row['name']]}.html" if row["name"] in written else ""
            table.writerow([csv_text(row["name"]), *money, row["missing"], page])


def _save(path: Path, text: str) -> None:
    path.write_bytes(text.encode())


def _texts(values: Array) -> list[str]:
    """Each number's shortest text, or none for NaN. A JSON encoder is far quicker than `repr`."""
    encoded = msgspec.json.encode((values + 0.0).tolist()).decode()
    return encoded[1:-1].replace("null", "").split(",")


def _rows(
    name: str, account: Account, before: list[Account] | None, leads: list[str], invoices: Invoices
) -> Iterator[str]:
    """Return an account's CSV rows. A correction has only the changed periods, as differences."""
    metered, none = account.metered, np.full(len(leads), np.nan)
    imports = metered.imports if metered else none
    shown = invoices.tariff.members[name].within(invoices.schedules.periods)
    items = [*ITEMS, *(COMMUNITY_COLUMNS if invoices.tariff.is_community else ())]
    amounts = (getattr(account, item) for item in items)
    money = [none if own is None else own for own in amounts]
    extra = []
    if before is not None:
        old = next((each for each in before if each.carrier == account.carrier), None)
        shown &= changed(account, before)
        extra = [_texts((old.metered.imports if old and old.metered else none).round(DECIMALS))]
        olds = (getattr(old, item, None) for item in items)
        money = [new if was is None else new - was for new, was in zip(money, olds, strict=True)]
    money, compared = money[: len(ITEMS)], money[len(ITEMS) :]
    extra = [*(_texts(each / MICRO) for each in compared), *extra]
    read = "made-up reading" if invoices.made_up else ""
    notes = (
        ["no reading: award taken" if gap else read for gap in metered.filled.tolist()]
        if metered
        else ["settled at its award"] * len(leads)
    )
    price = account.deviation_price
    figures = (
        account.awarded.quantity.round(DECIMALS),
        account.awarded.price,
        imports.round(DECIMALS),
        account.deviation.round(DECIMALS),
        price if account.ceiling is None else price.round(PRICE_DECIMALS),
        *(each / MICRO for each in (*money, np.sum(money, axis=0))),
    )
    cells = zip(
        leads, [account.carrier] * len(leads), *map(_texts, figures), notes, *extra, strict=True
    )
    return compress(map(",".join, cells), shown.tolist())
