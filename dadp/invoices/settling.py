"""One settlement, from its inputs to its invoices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import sub
from pathlib import Path
from typing import Any

from dadp.bills import etc_card
from dadp.invoices import checks, coverage, plausibility, sources
from dadp.invoices.amounts import ITEMS, Account, Amounts, Meters, Pricing, Summary
from dadp.invoices.clock import Month
from dadp.invoices.members import awards_outside, member_names, within_dates
from dadp.invoices.meters import read_meters
from dadp.invoices.record import Record
from dadp.invoices.schedules import Schedules
from dadp.invoices.sources import Progress
from dadp.invoices.tariff import Tariff, is_community, read_tariff, tariff_fields
from dadp_io.errors import InputError
from dadp_io.notes import Note, is_warning, warning
from protocol.terms import Carrier

FORMAT = 1
MOST_LACKING = 20


@dataclass(frozen=True)
class Invoices:
    """A sum above 0 is paid by the party. In a correction, every sum is what has changed."""

    pricing: Pricing = field(repr=False)
    before: Pricing | None = field(repr=False)
    """Of the readings that a correction replaces."""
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
    complete: bool = True
    """Whether all awards are here, and everyone who has a meter has an invoice."""
    whole: dict[str, Amounts] = field(default_factory=dict, repr=False)
    """Each invoice with all its readings, of which a correction bills only the change."""

    @property
    def schedules(self) -> Schedules:
        """Return the awards that were billed."""
        return self.pricing.schedules

    @property
    def tariff(self) -> Tariff:
        """Return the tariff that they were billed by."""
        return self.pricing.tariff

    @property
    def meters(self) -> Meters:
        """Return the net imports that were billed, by party and carrier."""
        return self.pricing.meters

    @property
    def earlier(self) -> Meters | None:
        """Return the readings that a correction replaces, or None if it is no correction."""
        return self.before.meters if self.before else None

    def accounts(self, name: str, earlier: bool = False) -> list[Account]:
        """Return a party's accounts, or with `earlier` those that a correction replaces."""
        return (self.before if earlier and self.before else self.pricing).accounts(name)

    @property
    def items(self) -> list[str]:
        """Return the sums that an invoice's total is made of under this tariff."""
        is_used = {
            "refund": self.tariff.is_community,
            "standing_charge": self.tariff.standing_charge.any(),
            "vat": self.tariff.has_vat,
        }
        return [*ITEMS, *(item for item, used in is_used.items() if used)]

    def has_ceiling(self, name: str) -> bool:
        """Say whether a party's power is metered, and settled by the community rule."""
        return self.tariff.is_community and (name, "power") in self.meters

    @property
    def invoices(self) -> list[dict[str, Any]]:
        """Return a row for each party. `missing` counts the readings that an award replaces."""
        missing = dict.fromkeys(self.cents, 0)
        for (name, _), metered in self.meters.items():
            missing[name] += int(metered.filled.sum())
        rows, keys = [], [*self.items, "total"]
        for name, own in self.cents.items():
            row: dict[str, Any] = {"name": name} | {key: getattr(own, key) / 100 for key in keys}
            if self.tariff.is_community:
                row["retail"] = own.retail / 100
                for key in ("ceiling", "saving"):
                    row[key] = getattr(own, key) / 100 if self.has_ceiling(name) else None
                row["without_bill"] = name in self.schedules.without_bill
            rows.append(row | {"missing": missing[name]})
        return rows

    @property
    def summary_cents(self) -> dict[str, int]:
        """Return the summary's lines under this tariff, which add up to all invoices."""
        community, items = self.tariff.is_community, self.items
        is_used = {
            "fees": True,
            "standing_charges": "standing_charge" in items,
            "congestion_rent": not community,
            "net_deviation": not community,
            "cancelled": not community,
            "retailer": community or self.schedules.prices.retail is not None,
            "uncovered": community,
            "heat": community and self._has_heat(),
            "rounding": True,
            "vat": "vat" in items,
        }
        return {key: getattr(self.summed, key) for key, used in is_used.items() if used}

    def _has_heat(self) -> bool:
        heat = (own["heat"] for own in self.schedules.parties.values() if "heat" in own)
        return "heat" in self.tariff.rates or any(each.payment.any() for each in heat)

    @property
    def summary(self) -> dict[str, float]:
        """Return the summary's lines and their total, in the currency and not in cents."""
        lines = self.summary_cents | {"total": sum(self.summed)}
        return {key: amount / 100 for key, amount in lines.items()}

    def to_json(self) -> dict[str, Any]:
        """Return what `summary.json` holds."""
        periods, tariff = self.schedules.periods, self.tariff
        return {
            "format": FORMAT,
            "market": self.schedules.market,
            "first_period": periods[0],
            "last_period": periods[-1],
            "unit": tariff.unit,
            "currency": tariff.currency,
            "rule": "community" if tariff.is_community else "imbalance",
            "correction": self.correction,
            "complete": self.complete,
            "made_up": self.made_up,
            "invoices": self.invoices,
            "summary": self.summary,
            "kept": self.summed.kept / 100,
            "warnings": self.warnings,
            "left_out": self.left_out,
        }


def settle(
    paths: Sequence[Path],
    meters: Sequence[tuple[Path, Carrier]],
    prices: Path | Mapping[str, Any],
    *,
    card: Path | None = None,
    periods: range | None = None,
    month: str | None = None,
    fill: bool = False,
    since: Path | None = None,
    partial: bool = False,
    tell: Progress = sources.quietly,
) -> Invoices:
    """Check the awards in a run folder or in bills, and invoice them against the meters.

    With `fill`, awards stand in for missing readings. `since` is a folder of invoices to correct,
    and `partial` goes on without awards that are missing.
    """
    for path in (*paths, *(path for path, _ in meters), prices):  # before the long check of awards
        if isinstance(path, Path) and not path.exists():
            raise InputError(
                f"{path}: there is no such file or folder. Check its name.", code="no-such-file"
            )
    if periods and month is not None:
        raise InputError("Both the month and the periods are given. Leave one out.")
    record, fields = Record.load(since) if since else None, tariff_fields(prices)
    members = sources.Membership(member_names(fields), is_community(fields))
    if fields.has_fault("rule", "members"):
        fields.check()
    wanted = periods or (record.periods if record else None)
    schedules = _schedules(
        paths, card, wanted if month is None else Month.read(month), members, tell
    )
    if not partial:
        where = f"{paths[0] if len(paths) == 1 else 'The bills'}: "
        _refuse_lacking([where + text for text in schedules.lacking], members.community)
    corrected = (since, record) if since and record else None
    return bill(schedules, meters, prices, fill, corrected, tell, partial)


def _refuse_lacking(lacking: Sequence[str], suggests_members: bool = False) -> None:
    if lacking:
        remedies = "Add the missing bills, choose other --periods"
        if suggests_members:
            remedies += ", list each member under [members.NAME] in the tariff"
        raise InputError(
            *(f"{text}." for text in lacking[:MOST_LACKING]),
            f"{remedies}, or go on without them with --partial.",
            code="awards-lacking",
        )


def bill(
    schedules: Schedules,
    meters: Sequence[tuple[Path, Carrier]],
    prices: Path | Mapping[str, Any],
    fill: bool = False,
    corrected: tuple[Path, Record] | None = None,
    tell: Progress = sources.quietly,
    partial: bool = False,
) -> Invoices:
    """Return the invoices for schedules that have been checked."""
    since, record = corrected or (None, None)
    notes = list(schedules.notes)
    tariff = read_tariff(prices, schedules, notes)
    lacking = list(coverage.not_replaceable(schedules, tariff))
    if not partial:
        _refuse_lacking([text[0].upper() + text[1:] for text in lacking])
    lacking += schedules.lacking
    notes[:0] = [warning("awards-lacking", text) for text in lacking[:MOST_LACKING]]
    notes += awards_outside(schedules, tariff.members)
    losses = coverage.line_losses(schedules) if tariff.is_community else 0.0
    schedules = within_dates(schedules, tariff.members)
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
    pricing = Pricing(schedules, tariff, metered)
    whole, summed = pricing.total_up()
    unbilled = list(coverage.unbilled(schedules, tariff, whole, readings.findings.left_out))
    notes += unbilled
    if tariff.is_community:
        notes += coverage.community_warnings(schedules, tariff, summed)
    if losses:
        text = (
            f"the market planned {losses:,.6g} {tariff.unit} of line losses, which no meter shows"
        )
        notes.append(warning("line-losses", f"{text}. They are the operator's"))
    cents, before = whole, None
    if earlier is not None:
        before = Pricing(schedules, tariff, earlier)
        cents, summed = _changes(whole, summed, before)
    notes = list(dict.fromkeys(notes))
    coded = (note for note in notes if isinstance(note, Note))
    warnings: list[str] = [Note(note.code, note.text) for note in coded if note.is_warning]
    return Invoices(
        pricing,
        before,
        record.correction + 1 if record else 0,
        readings.made_up or bool(record and record.made_up),
        cents,
        summed,
        [note for note in notes if not is_warning(note)],
        warnings,
        readings.findings.left_out,
        not (lacking or unbilled),
        whole,
    )


def _changes(
    whole: dict[str, Amounts], summed: Summary, before: Pricing
) -> tuple[dict[str, Amounts], Summary]:
    """Return by how much each invoice and the summary differ from those billed before."""
    billed, summed_before = before.total_up()
    changes = {
        name: Amounts(*map(sub, own, billed.get(name, Amounts()))) for name, own in whole.items()
    }
    return changes, Summary(*map(sub, summed, summed_before))


def _schedules(
    paths: Sequence[Path],
    card: Path | None,
    periods: range | Month | None,
    members: sources.Membership,
    tell: Progress,
) -> Schedules:
    etc = etc_card(card) if card else None
    if len(paths) == 1 and (folder := sources.find_ledger(paths[0])):
        return sources.from_run(folder, etc, periods, tell, members)
    if not (card and etc and paths):
        raise InputError(
            f"{paths[0] if paths else 'Nothing'}: this is no run folder. To settle bills, give the "
            "ETC's card with --card.",
            code="no-card",
        )
    public = sources.find_ledger(card if card.is_dir() else card.parent)
    return sources.from_bills(
        paths, etc, periods, tell, members, public if members.community else None
    )
