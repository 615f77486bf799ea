"""What the ETC's page says. It has no figure of any one agent."""

from collections.abc import Iterator, Mapping

from dadp.report.chart import COLOURS, LIMIT, Chart, Series
from dadp.report.grid_digest import per_unit
from dadp.report.tables import Table, figure, listed
from dadp.serve import parts
from dadp.serve.parts import Content, Fact, Section
from dadp.serve.view import EtcView
from protocol.results import LineResult
from protocol.terms import CARRIERS

MOST_NAMED = 10
_DOING = {
    "waiting": "It waits for the next gate.",
    "entering": "It waits for the agents to enter the auction.",
    "bidding": "An auction is under way.",
    "closing": "All periods are settled, and it waits for the agents to confirm their awards.",
    "done": "All periods are settled, and it serves awards to agents that come late.",
}
_TROUBLE = {
    "not_converged": "the auction did not converge",
    "shortage": "a shortage",
    "surplus": "a surplus",
}


def content(view: EtcView) -> Content:
    """Return the ETC's page: its prices, its networks and who is connected."""
    # A remark on a period that is over is no warning.
    found, first = _remarks(view), view.until_now.settled
    past = parts.remarks((period, text) for period, text in found if period < first)
    present = parts.remarks((period, text) for period, text in found if period >= first)
    sections = [_markets(view)]
    if view.until_now.nodes:
        sections.append(_network(view))
    if view.until_now.heat_nodes:
        sections.append(_heat_network(view))
    if past:
        sections.append(Section("Earlier periods", lines=past))
    return Content(
        f"The ETC. {parts.kind_of_market(view)}",
        _DOING.get(view.phase or "", ""),
        list(_facts(view)),
        [*_absentees(view), *present],
        [*sections, _agents(view)],
        parts.heading(view, view.until_now.settled),
        _not_connected(view),
    )


def _remarks(view: EtcView) -> list[tuple[int, str]]:
    """Return the period and text of each trouble, note, absence and skip in the ledger."""
    ledger = view.ledger
    troubles = [
        (market.period, f"{market.carrier}: {_TROUBLE[market.status]}")
        for market in ledger.markets
        if market.status in _TROUBLE
    ]
    dropped = {f"{name} was dropped: {why}" for name, why in ledger.left_out.items()}
    notes = [
        (period, f"{carrier}: {note}")
        for period, carrier, note in ledger.notes
        if carrier not in ledger.idle and note not in dropped
    ]
    absences = [(a.period, "Agents were absent") for a in ledger.auctions if a.absent]
    skips = [(period, f"Skipped, as {cause}") for period, cause in ledger.skipped.items()]
    return troubles + notes + absences + skips


def _absentees(view: EtcView) -> Iterator[str]:
    """Yield who was absent from the last auction, and why any were left out."""
    ledger = view.ledger
    if ledger.absent:
        names = ", ".join(sorted(ledger.absent)[:MOST_NAMED])
        if len(ledger.absent) > MOST_NAMED:
            names += f" and {len(ledger.absent) - MOST_NAMED:,} more"
        yield f"Absent from the last auction: {names}"
    for name, why in list(ledger.left_out.items())[:MOST_NAMED]:
        yield f"{name} was left out: {why}"


def _not_connected(view: EtcView) -> str:
    """Nobody is missed by an ETC that does not run, or that has settled its last period."""
    names = sorted(member.name for member in view.roster if member.name not in view.connected)
    if names and view.phase and view.period:
        return f"Not connected: {listed(names, MOST_NAMED)}."
    return ""


def _facts(view: EtcView) -> Iterator[Fact]:
    yield from _of_the_period(view)
    if view.period:
        about = ", ".join(filter(None, (parts.out_of(view), "to be settled")))
        yield Fact("Next period", f"{view.period:,}", about)
    else:
        name = "Periods settled or skipped" if view.ledger.skipped else "Periods settled"
        yield Fact(name, f"{view.ledger.settled:,}", parts.out_of(view))
    if (gate := view.gate) is not None:
        name = "Next gate" if gate >= view.now else "Gate was due"
        yield Fact(name, parts.from_now(view, gate), parts.moment(view, gate))
    elif view.period and view.calendar:
        yield Fact("Next gate", "no clock", "auctions follow each other")
    connected = sum(member.name in view.connected for member in view.roster)
    yield Fact("Connected", f"{connected:,}", f"of {len(view.roster):,} agents")


def _of_the_period(view: EtcView) -> Iterator[Fact]:
    ledger, units = view.until_now, view.units
    if ledger.auctions and not ledger.last_markets:
        why = "it was skipped" if ledger.settled in ledger.skipped else "nobody took part"
        yield Fact("Price", "none", why)
    for market in (each for each in ledger.last_markets if each.carrier not in view.ledger.idle):
        carrier, when = market.carrier.capitalize(), f"period {market.period:,}"
        yield Fact(f"{carrier} price", units.price(market.price), f"{units.per_energy}, {when}")
        yield Fact(f"{carrier} traded", figure(market.volume), f"{units.energy}, {when}")
    if ledger.voltages:
        low, high = (pick(ledger.voltages.values()) for pick in (min, max))
        yield Fact("Voltage", f"{low:.3f}–{high:.3f}", f"pu, period {ledger.settled:,}")


def _markets(view: EtcView) -> Section:
    ledger, units, title = view.ledger, view.units, "Prices and volumes"
    markets = [market for market in ledger.markets if market.carrier not in ledger.idle]
    if not ledger.auctions:
        return Section(title, "No period is settled yet.")

    def draw(name: str, unit: str, field: str) -> Chart:
        gaps: dict[int, float | None] = {auction.period: None for auction in ledger.auctions}
        lines: list[tuple[str, int, dict[int, float | None]]] = [
            (c, k, gaps | {m.period: getattr(m, field) for m in markets if m.carrier == c})
            for k, c in enumerate(CARRIERS)
        ]
        if field == "price":
            for style, carrier in enumerate(CARRIERS, len(CARRIERS)):
                advised = {a.period: a.price for a in ledger.advice if a.carrier == carrier}
                lines.append((f"{carrier}, as advised", style, advised))
        return parts.over_periods(units, name, unit, lines, now=parts.now_mark(view))

    text = f"Periods {ledger.auctions[0].period:,} to {ledger.settled:,}."
    if ledger.skipped:
        text += f" The ETC skipped {len(ledger.skipped):,} of them."
    held = len(ledger.auctions) - len(ledger.skipped)
    if empty := held - len({market.period for market in ledger.markets}):
        text += f" Nobody entered {empty:,} of them."
    if ledger.nodes:
        text += " The price of power is the mean that buyers pay."
    return Section(
        title,
        text,
        [
            draw("Prices", units.price_label, "price"),
            draw("Volumes", units.energy_label, "volume"),
        ],
        [_periods_table(view)],
    )


def _periods_table(view: EtcView) -> Table:
    """Return the settled periods nearest to the present, the latest first."""
    ledger, units = view.ledger, view.units
    end = view.until_now.settled + parts.PERIODS_LISTED
    near = [auction for auction in ledger.auctions if auction.period < end] or ledger.auctions
    caption = "Latest periods" if near[-1].period == ledger.settled else "The next periods"
    rows = []
    for auction in reversed(near[-parts.PERIODS_LISTED :]):
        cells = [
            [market.carrier, units.price(market.price, True), figure(market.volume), market.status]
            for market in ledger.markets
            if market.period == auction.period and market.carrier not in ledger.idle
        ]
        why_empty = "skipped" if auction.period in ledger.skipped else "nobody entered"
        for each in cells or [["–", "–", "–", why_empty]]:
            rows.append([str(auction.period), *each, str(auction.rounds), f"{auction.absent:,}"])
    headings = "Period", "Carrier", units.per_energy, units.energy, "Status", "Rounds", "Absent"
    return units.timed(parts.table(caption, headings, rows, 2))


def _agents(view: EtcView) -> Section:
    if not view.roster:
        return Section("Agents", "Nobody is admitted yet.")
    absent, placed = view.ledger.absent, any(member.node for member in view.roster)
    rows = [
        [
            member.name,
            "yes" if member.name in view.connected else "no",
            _attendance(view, member.name),
            member.role.upper(),
            *([member.node or "–"] if placed else []),
        ]
        for member in sorted(
            view.roster, key=lambda m: (m.name in view.connected, m.name not in absent, m.name)
        )
    ]
    headings = ["Agent", "Connected", "Last auction", "Role", *(["Node"] if placed else [])]
    text = f"{len(absent):,} absent from the last auction. " if view.ledger.auctions else ""
    text += "Those not connected come first."
    return Section("Agents", text, (), [parts.table("Roster", headings, rows, len(headings))])


def _attendance(view: EtcView, name: str) -> str:
    if name in view.ledger.absent:
        return "left out" if name in view.ledger.left_out else "absent"
    return "not absent" if view.ledger.auctions else "–"


def _network(view: EtcView) -> Section:
    ledger = view.until_now
    grid = _grid(view, "line", ledger.zones, ledger.nodes, ledger.lines, ledger.voltages)
    return grid._replace(charts=[_voltages(view)])


def _heat_network(view: EtcView) -> Section:
    ledger = view.until_now
    grid = _grid(view, "pipe", ledger.heat_zones, ledger.heat_nodes, ledger.pipes, {})
    return grid._replace(title="Heat network")


def _grid(
    view: EtcView,
    link: str,
    zones: Mapping[str, float | None],
    places: Mapping[str, float | None],
    links: list[LineResult],
    voltages: Mapping[str, float],
) -> Section:
    units = view.units

    def dearest_first(prices: Mapping[str, float | None]) -> list[list[str]]:
        ranked = sorted(prices.items(), key=lambda each: -(each[1] or 0.0))
        return [[place, units.price(price, True)] for place, price in ranked]

    nodes = dearest_first(places)
    node_headings = ["Node", units.per_energy]
    if voltages:
        node_headings.append("Voltage pu")
        for row in nodes:
            row.append(per_unit(voltages[row[0]]) if row[0] in voltages else "–")
    lines = [
        [x.name, x.start, x.end, figure(x.flow), figure(x.limit), units.price(x.price, True)]
        for x in sorted(links, key=lambda line: -abs(line.price))
    ]
    energy, price, kind = units.energy, units.per_energy, link.capitalize()
    tables = [
        parts.table("Zones", ("Zone", price), dearest_first(zones), 1),
        parts.table("Nodes", node_headings, nodes, 1),
        parts.table(
            f"{kind}s", (kind, "From", "To", f"Flow {energy}", f"Limit {energy}", price), lines, 3
        ),
    ]
    text = f"Period {view.until_now.settled:,}, the dearest first."
    text += f" A {link} with a price is congested."
    if zones:
        text += " An agent in a zone pays the zone's price."
    return Section("Network", text, (), [table for table in tables if table.rows])


def _voltages(view: EtcView) -> Chart:
    ranges = {period: ends for period, *ends in view.ledger.voltage_ranges}
    periods = [auction.period for auction in view.ledger.auctions] if ranges else []
    series = [
        Series(
            label,
            [(p, ranges[p][end] if p in ranges else None) for p in periods],
            (COLOURS[end], "none"),
        )
        for label, end in (("highest node", 1), ("lowest node", 0))
    ]
    if view.rules and view.rules.voltage:
        band = view.rules.voltage
        edges = ([(period, edge) for period in periods] for edge in (band.min, band.max))
        series += [Series("limits", points, LIMIT, dots=False) for points in edges]
    return view.units.over_time(
        "Voltage", "voltage (pu)", series, tight=True, now=parts.now_mark(view)
    )
