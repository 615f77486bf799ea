"""One settlement, from its inputs to its invoices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import sub
from pathlib import Path
from typing import Any

from dadp.bills import etc_card
from dadp.invoices import checks, plausibility, sources
from dadp.invoices.amounts import Account, Amounts, Meters, Summary, accounts, total_up
from dadp.invoices.meters import read_meters
from dadp.invoices.record import Record
from dadp.invoices.schedules import Schedules
from dadp.invoices.sources import Progress
from dadp.invoices.tariff import Tariff, read_tariff
from dadp_io.errors import InputError
from dadp_io.notes import Note, is_warning, warning
from protocol.terms import Carrier

FORMAT = 1


@dataclass(frozen=True)
class Invoices:
    """A sum above 0 is paid by the party. In a correction, every sum is what has changed."""

    schedules: Schedules = field(repr=False)
    tariff: Tariff = field(repr=False)
    meters: Meters = field(repr=False)
    earlier: Meters | None = field(repr=False)
    """The readings that a correction replaces."""
    correction: int
    made_up: bool
    cents: dict[str, Amounts] = field(repr=False)
    summed: Summary
    notes: list[str] = field(repr=False)
    """How the inputs were read."""
    warnings: list[str]
    """Each has a `code`, as the notes do."""
    left_out: dict[str, str] = field(default_factory=dict, repr=False)
    """The reason for each column of the meter files that is not billed."""

    def accounts(self, name: str, earlier: bool = False) -> list[Account]:
        meters = (self.earlier or {}) if earlier else self.meters
        return list(accounts(name, self.schedules, meters, self.tariff.rates))

    @property
    def invoices(self) -> list[dict[str, Any]]:
        """A row for each party. `missing` counts the readings for which an award stands in."""
        missing = dict.fromkeys(self.cents, 0)
        for (name, _), metered in self.meters.items():
            missing[name] += int(metered.filled.sum())
        return [
            {"name": name} | _in_money(own) | {"missing": missing[name]}
            for name, own in self.cents.items()
        ]

    @property
    def summary(self) -> dict[str, float]:
        return _in_money(self.summed)

    def to_json(self) -> dict[str, Any]:
        periods, tariff = self.schedules.periods, self.tariff
        return {
            "format": FORMAT,
            "market": self.schedules.market,
            "first_period": periods[0],
            "last_period": periods[-1],
            "unit": tariff.unit,
            "currency": tariff.currency,
            "correction": self.correction,
            "complete": not self.schedules.lacking,
            "made_up": self.made_up,
            "invoices": self.invoices,
            "summary": self.summary,
            "warnings": self.warnings,
            "left_out": self.left_out,
        }


def _in_money(cents: Amounts | Summary) -> dict[str, float]:
    return {key: n / 100 for key, n in (cents._asdict() | {"total": sum(cents)}).items()}


def settle(
    paths: Sequence[Path],
    meters: Sequence[tuple[Path, Carrier]],
    prices: Path | Mapping[str, Any],
    *,
    card: Path | None = None,
    periods: range | None = None,
    fill: bool = False,
    since: Path | None = None,
    partial: bool = False,
    tell: Progress = sources.quietly,
) -> Invoices:
    """`paths` are a run folder or bills. With `fill`, awards stand in for missing readings."""
    for path in (*paths, *(path for path, _ in meters), prices):  # before the long check of awards
        if isinstance(path, Path) and not path.exists():
            raise InputError(
                f"{path}: there is no such file or folder. Check its name.", code="no-such-file"
            )
    record = Record.load(since) if since else None
    schedules = _schedules(paths, card, periods or (record.periods if record else None), tell)
    if schedules.lacking and not partial:
        where = paths[0] if len(paths) == 1 else "The bills"
        raise InputError(
            *(f"{where}: {text}." for text in schedules.lacking[:20]),
            "Add the missing bills, choose other --periods, or go on without them with --partial.",
            code="awards-lacking",
        )
    return bill(
        schedules, meters, prices, fill, (since, record) if since and record else None, tell
    )


def bill(
    schedules: Schedules,
    meters: Sequence[tuple[Path, Carrier]],
    prices: Path | Mapping[str, Any],
    fill: bool = False,
    corrected: tuple[Path, Record] | None = None,
    tell: Progress = sources.quietly,
) -> Invoices:
    """The invoices for schedules that have been checked."""
    since, record = corrected or (None, None)
    notes: list[str] = [warning("awards-lacking", text) for text in schedules.lacking[:20]]
    tariff = read_tariff(prices, schedules, notes)
    if "heat" not in tariff.rates and any(carrier == "heat" for _, carrier in meters):
        raise InputError(
            "There are heat meters, but the tariff has no prices under [heat]. Add them.",
            code="no-prices",
        )
    if record and since:
        record.check(since, schedules, tariff)
    earlier = record.readings() if record else None
    readings = read_meters(meters, schedules, tariff, notes, tell)
    where = " and ".join(str(path) for path, _ in meters)
    if record and not readings.imports:
        raise InputError(
            f"{where}: it has no reading of a metered party. Check its names.", code="no-readings"
        )
    metered = checks.complete(readings, schedules, tariff, earlier or {}, fill, where)
    notes += readings.findings.notes()
    notes += plausibility.doubts(readings, schedules, metered, tariff)
    cents, summed = total_up(schedules, metered, tariff.rates)
    if earlier is not None:
        billed, before = total_up(schedules, earlier, tariff.rates)
        none = Amounts(0, 0, 0)
        cents = {n: Amounts(*map(sub, own, billed.get(n, none))) for n, own in cents.items()}
        summed = Summary(*map(sub, summed, before))
    notes = list(dict.fromkeys(notes))
    coded = (note for note in notes if isinstance(note, Note))
    warnings: list[str] = [Note(note.code, note.text) for note in coded if note.is_warning]
    return Invoices(
        schedules,
        tariff,
        metered,
        earlier,
        record.correction + 1 if record else 0,
        readings.made_up or bool(record and record.made_up),
        cents,
        summed,
        [note for note in notes if not is_warning(note)],
        warnings,
        readings.findings.left_out,
    )


def _schedules(
    paths: Sequence[Path], card: Path | None, periods: range | None, tell: Progress
) -> Schedules:
    etc = etc_card(card) if card else None
    if len(paths) == 1 and (folder := sources.find_ledger(paths[0])):
        return sources.from_run(folder, etc, periods, tell)
    if not (etc and paths):
        raise InputError(
            f"{paths[0] if paths else 'Nothing'}: this is no run folder. To settle bills, give the "
            "ETC's card with --card.",
            code="no-card",
        )
    return sources.from_bills(paths, etc, periods, tell)
