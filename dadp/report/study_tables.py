"""The study's results as tables and sentences, shared by the terminal and the report."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dadp.report.tables import Table, figure, in_money, those_that_apply
from dadp.report.units import Units
from dadp.study.compare import Compared, Gain
from protocol.terms import Rules

_MECHANISMS = {
    "dadp": "DADP",
    "kelly": "Kelly",
    "pool": "Pool",
    "vcg": "VCG",
    "myopic": "Period by period",
    "optimum": "Optimum",
    "no_limits": "No line limits",
}
_FIGURES = "cost", "value", "welfare", "budget", "unmet"


def _with_sums(rows: Sequence[Mapping[str, Any]]) -> Iterator[Mapping[str, Any]]:
    """Devices move cost between carriers, so that only the sum says which mechanism is ahead."""
    for mechanism in dict.fromkeys(row["mechanism"] for row in rows):
        own = [row for row in rows if row["mechanism"] == mechanism]
        yield from own
        if len(own) > 1:
            sums = {key: sum(row[key] for row in own) for key in _FIGURES}
            yield {"mechanism": mechanism, "carrier": "both"} | sums


def comparison_table(compared: Compared, units: Units) -> Table:
    """Return the table of each mechanism's cost, value, welfare and budget."""
    rows: Sequence[Mapping[str, Any]] = list(_with_sums(compared)) if compared.gains else compared
    best = {row["carrier"]: row["welfare"] for row in rows if row["mechanism"] == "optimum"}
    # A solver leaves dust where the true figure is 0.
    dust = 1e-8 * max((abs(row[key]) for row in rows for key in ("cost", "value")), default=0.0)
    lines = []
    for row in rows:
        goal = best[row["carrier"]]
        gap = 100 * (row["welfare"] - goal) / abs(goal) if abs(goal) > dust else None
        *figures, budget = (
            figure(row[key] if abs(row[key]) > dust else 0.0) for key in _FIGURES[:4]
        )
        share = "–" if gap is None else f"{round(gap, 3) + 0.0:.3f}%"
        lines.append([_MECHANISMS[row["mechanism"]], row["carrier"], *figures, share, budget])
    headings = ["Mechanism", "Carrier", "Cost", "Value", "Welfare", "To optimum", "Budget"]
    footnote = _comparison_footnote(compared, units.currency)
    if any(row["unmet"] for row in rows):
        headings.append(f"Unmet {units.energy}")
        lines = [[*line, figure(row["unmet"])] for line, row in zip(lines, rows, strict=True)]
        footnote += " Welfare puts no price on unmet minimums, so it flatters a row that has more."
    return Table("Mechanisms compared", headings, lines, 2, footnote)


def _comparison_footnote(compared: Compared, currency: str) -> str:
    unit = "Money" if currency == Rules.currency else f"In {currency}"
    has_tariff = any(auction.retailer for auction in compared.auctions)
    has_lines = any(market.nodes for auction in compared.auctions for market in auction.markets)
    notes = {
        f"{unit}, summed over the periods.": True,
        "The budget is the congestion rent.": has_tariff or has_lines,
        "A negative budget is a deficit.": not (has_tariff or has_lines),
        "At the retailer's tariff, power bought is a cost, and power fed in a value.": has_tariff,
        "A fixed load with no curve counts as worth 0.": True,
    }
    return those_that_apply(notes)


def findings(compared: Compared, units: Units) -> Iterator[str]:
    """Yield sentences on what the comparison comes to, and on what it leaves out."""
    currency = units.currency
    scale = max((abs(row[key]) for row in compared for key in ("cost", "value")), default=0.0)
    unmet = max((row["unmet"] for row in compared), default=0.0)

    def change(gain: Gain) -> str:
        welfare, met = gain["welfare"], gain["met"]
        unit = "" if currency == Rules.currency else f" {currency}"
        text = f"{'gains' if welfare > 0 else 'loses'} {figure(abs(welfare))}{unit} of welfare"
        text = text if abs(welfare) > 1e-8 * scale else "gains no welfare"
        amount = f"{figure(abs(met))} {units.energy} {'more' if met > 0 else 'less'}"
        more = f", and meets {amount} of minimums"
        return text + more if abs(met) > 1e-6 * unmet else text

    if gain := compared.gains.get("looking_ahead"):
        yield (
            f"Looking ahead {change(gain)}, against clearing period by period. There nobody knows "
            "a later price, and a store keeps at or above the straight line from its first level "
            "to its `end`."
        )
    if gain := compared.gains.get("lifting_limits"):
        banded = any(m.voltages for auction in compared.auctions for m in auction.markets)
        limits = "lines' limits and the voltage band" if banded else "lines' limits"
        yield f"What the {limits} cost: lifting them {change(gain)}."
    yield from compared.remarks
    for mechanism, why in compared.left_out.items():
        yield f"{_MECHANISMS[mechanism]} is left out: {why}."
    if compared.why_no_community:
        yield f"The costs alone with a retailer are left out: {compared.why_no_community}"


def sweep_table(rows: Sequence[Mapping[str, Any]], role: str, currency: str) -> Table:
    """Return the table of each mechanism's totals as the agents of one role grow in number."""
    totals: defaultdict[int, defaultdict[tuple[str, str], float]] = defaultdict(
        lambda: defaultdict(float)
    )
    for row in rows:
        if row["role"] == role:
            for key in ("welfare", "value", "cost"):
                totals[row["agents"]][key, row["mechanism"]] += row[key]
    shown = "dadp", "kelly", "pool", "optimum"
    lines = [
        [key, str(size), *(figure(sums.get((key, mechanism))) for mechanism in shown)]
        for key in ("welfare", "value", "cost")
        for size, sums in totals.items()
    ]
    headings = (
        "Money" if currency == Rules.currency else currency,
        f"{role.upper()}s",
        *(_MECHANISMS[mechanism] for mechanism in shown),
    )
    return Table(
        f"As the {role.upper()}s grow in number", headings, lines, 1, "Carriers are summed."
    )


def misreport_table(rows: Sequence[Mapping[str, Any]], currency: str) -> Table:
    """Return the table of what each agent gains by scaling its curve or by withholding."""
    lines = [
        [
            row["settlement"],
            row["name"],
            f"{row['factor']:.3f}",
            figure(row["scaling_gain"]),
            f"{row['withheld']:.1%}",
            figure(row["withholding_gain"]),
            "–" if row["share"] is None else f"{row['share']:.2%}",
        ]
        for row in rows
    ]
    gain = in_money("Gain", currency)
    headings = "Settlement", "Agent", "Best factor", gain, "Withheld", gain, "Of its profit"
    footnote = (
        "Curves are scaled by 0.5 to 2, or up to 90% of the honest volume is withheld. The last "
        "column is for the larger gain. Each gain is a lower bound: another lie may gain more."
    )
    return Table("Gain from misreporting", headings, lines, 2, footnote)
