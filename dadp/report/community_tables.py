"""A community's market beside each member alone with the retailer, for terminal and report."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from dadp.report.chart import COLOURS, Chart, Layer, chart
from dadp.report.grid_digest import per_unit
from dadp.report.tables import Table, counted, figure, those_that_apply
from dadp.report.units import Units
from dadp.study.community import Community
from protocol.terms import Rules

VISIBLE = 0.005
"""Of the largest saving. A gain that differs by less needs no column of its own."""


def percent(share: float | None) -> str:
    """Return a share in per cent, or a dash if there is none."""
    return "–" if share is None else f"{share:.1%}"


def totals_table(found: Community, units: Units) -> Table:
    """Return the community's totals in the market beside those with each member alone."""
    cases: tuple[Mapping[str, Any], ...] = found["market"], found["alone"]
    energy = units.energy
    shown: dict[str, tuple[str, Callable[[float], str]]] = {
        "cost": (units.in_money("Cost"), figure),
        "used": (f"Used {energy}", figure),
        "bought": (f"From the retailer {energy}", figure),
        "sold": (f"To the retailer {energy}", figure),
        "self_sufficiency": ("Self-sufficiency", percent),
        "peak_import": (f"Peak import {units.power}", figure),
        "peak_export": (f"Peak export {units.power}", figure),
        "highest_voltage": ("Highest voltage pu", per_unit),
        "lowest_voltage": ("Lowest voltage pu", per_unit),
    }
    if any(case["unmet"] for case in cases):
        shown["unmet"] = f"Unmet minimums {energy}", figure
    rows = []
    for key, (name, write) in shown.items():
        both = [case[key] for case in cases]
        if any(value is not None for value in both):
            rows.append([name, *("–" if value is None else write(value) for value in both)])
    footnote = "Self-sufficiency is the share of the power used that is not from the retailer."
    return Table("The community", ("All members", "In the market", "Alone"), rows, 1, footnote)


def members_table(found: Community, units: Units, most: int) -> Table:
    """Return each member's cost and saving, the largest gain first.

    Of more than `most`, it has those at both ends.
    """
    members = sorted(found["participants"], key=lambda row: -row["gain"])
    largest = max(abs(row["saving"]) for row in members)
    elastic = any(abs(row["gain"] - row["saving"]) > VISIBLE * largest for row in members)
    shown = members if len(members) <= most else members[: most // 2] + members[-(most // 2) :]
    rows = [
        [
            row["name"],
            *(figure(row["cost"]), figure(row["cost_alone"]), figure(row["saving"])),
            *([figure(row["gain"])] if elastic else []),
        ]
        for row in shown
    ]
    headings = ["Participant", "In the market", "Alone", "Saving", *(["Gain"] if elastic else [])]
    notes = {
        "A cost is payments, fees, fuel and wear; one below 0 is an income.": True,
        "The gain adds the value of what it uses more, or less, at the market's prices.": elastic,
        f"Those at both ends of {len(members):,}; --json has all.": len(shown) < len(members),
    }
    title = "Each one's cost"
    if units.currency != Rules.currency:
        title += f", in {units.currency}"
    return Table(title, headings, rows, 1, those_that_apply(notes))


def gains_chart(found: Community, units: Units) -> Chart:
    """Return a bar chart of what each member gains over being alone, the largest first."""
    gains = sorted((row["gain"] for row in found["participants"]), reverse=True)
    layers = [
        Layer(label, [(rank, pick(gain, 0.0)) for rank, gain in enumerate(gains, 1)], colour)
        for label, pick, colour in (("gains", max, COLOURS[2]), ("loses", min, COLOURS[1]))
    ]
    across, up = "participants by gain (rank)", f"gain over being alone ({units.currency})"
    return chart("Who gains from the market", across, up, [], layers=layers)


def summary(found: Community, units: Units, rules: Rules) -> Iterator[str]:
    """Yield sentences on what the members save, and on what that figure leaves out."""
    members, names = found["participants"], found["retailers"]
    known_as = f" ({', '.join(names)})" if names and names != ["retailer"] else ""
    saving = sum(row["saving"] for row in members)
    currency = f" {units.currency}" if units.currency != Rules.currency else ""
    money = figure(abs(saving)) + currency
    better = sum(row["gain"] > 0 for row in members)
    worse = sum(row["gain"] < 0 for row in members)
    pay = "pays" if len(members) == 1 else "pay"
    change = f"{money} {'less' if saving > 0 else 'more'} than" if saving else "as much as"
    yield (
        f"In the market, {counted(len(members), 'participant')} {pay} "
        f"{change} alone with the retailer{known_as}. "
        f"It is better for {better:,}, and worse for {worse:,}."
    )
    if found["market"]["unmet"] or found["alone"]["unmet"]:
        yield "Some minimums are not met, and these costs put no price on that."
    if (rent := found["rent"]) > 0 and (rules.all_lines or rules.retailer):
        total = f"{figure(abs(saving + rent))}{currency} {'less' if saving + rent > 0 else 'more'}"
        yield (
            f"The market also collects {figure(rent)}{currency} of congestion rent. With that "
            f"handed back, they pay {total}."
        )
    low, high = found["alone"]["lowest_voltage"], found["alone"]["highest_voltage"]
    if (band := rules.voltage) and low and high and (low < band.min or high > band.max):
        reached = per_unit(high if high - band.max > band.min - low else low)
        yield f"Alone, nobody minds the network, and the voltage leaves its band: {reached} pu."
    elif rules.lines:
        yield "Alone, nobody minds the network's limits, or pays for its losses."
    elif rent > 0 and not names:
        yield "Alone, nobody minds the retailer's limits."
