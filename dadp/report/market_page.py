"""The page of the ETC's folder, and of any agents' folders beside it."""

import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from agents.account.statement import ABSENT, CUT, NO_TRADE
from dadp.outcomes import read_account, readings_of, rows_of, spans, true_state, unsealed
from dadp.parties import Party
from dadp.report import balance, blind_figures, figures, network, stores
from dadp.report.ac_flow import ac_sections
from dadp.report.chart import Chart
from dadp.report.digest import FROM_STATEMENTS, Digest
from dadp.report.feeder import FeederView
from dadp.report.grid_periods import binding_limits, prices_by_period
from dadp.report.invoiced import invoiced
from dadp.report.overloads import overloads
from dadp.report.sections import MOST_ROWS, Fact, Page, Section, section, statement_notes
from dadp.report.study_sections import Study
from dadp.report.tables import counted, figure, periods_text
from dadp.report.units import Units
from dadp_io.errors import InputError
from deploy.scenario import Scenario
from etc_server.grid.zones import with_zones
from etc_server.ledger import read_ledger
from etc_server.service.config import MARKET_FILE, load_market
from etc_server.service.roster import ROSTER_FILE, Admission, load_admissions
from protocol.results import AuctionResult, MarketResult
from protocol.retailer import Retailer
from protocol.terms import CARRIERS, Carrier, Rules

OPEN_CHARTS, MOST_CHARTS = 6, 30
"""Of cars, of other stores, and of buildings. The later ones start folded."""
NETWORK_ROWS = 200
OPEN_ROWS = 20
"""A longer table starts folded."""
_IN_THE_MARKETS_NOTES = CUT, NO_TRADE, ABSENT
_Shown = TypeVar("_Shown")


class MarketPage:
    """This reads a market's ledger and any agents' folders, and makes the report's sections."""

    def __init__(
        self, etc: Path, agents: list[Party], allow_code: bool, logged: Iterable[str]
    ) -> None:
        """`logged` are the names in the logs, which keep those that have left the roster."""
        self.run_folder = etc.parent if agents else None
        with read_ledger(etc) as ledger:
            auctions = list(ledger.results())
            if not auctions:
                raise InputError(f"{etc}: no auction is settled yet. Try again after the first.")
            self.busiest = max(auctions, key=_interest)
            market_id = ledger.market
            awarded = set(filter(ledger.last_award, logged))
            self.trace = ledger.trace(self.busiest.period)
            self.iterations = ledger.iterations(self.busiest.first_period)
        self.spans = spans(auctions)
        # Flags of `dadp etc` may have overruled its file, so what it ran counts for more.
        rules = load_market(etc / MARKET_FILE).rules
        self.blind = bool(self.iterations) or (rules.algorithm == "blind" and not self.trace)
        markets = [market for auction in auctions for market in auction.markets]
        self.sealed = _is_sealed(markets, rules)
        roster: list[Admission] = []
        with suppress(InputError):
            roster = load_admissions(etc / ROSTER_FILE)
        rules = with_zones(rules, ((each.node, each.max_quantity) for each in roster))
        self.rules: Rules = replace(rules, periods=len(auctions), horizon=max(map(len, self.spans)))
        self.nodes = {each.card.name: each.node for each in roster if each.node and rules.all_lines}
        self.private = {agent.name: agent.private for agent in agents if agent.private}
        self.accounts = {
            agent.name: read_account(agent.log.parent)
            for agent in agents
            if self._needs_account(agent)
        }
        self.names = {trade.name for market in markets for trade in market.trades}
        if self.sealed or not self.names:
            self.names = {each.card.name for each in roster} | self.accounts.keys() | awarded
        if self.sealed:
            roles = {agent.name: agent.card.agent_role for agent in agents if agent.card}
            auctions = unsealed(auctions, self.accounts, roles, self.nodes)
        self.auctions, self.units = auctions, Units.of(rules)
        self.readings = {name: readings_of(account) for name, account in self.accounts.items()}
        self.digest = Digest(auctions, MOST_ROWS, self.rules)
        self.power = self._markets("power")
        self.has_all_trades = not self.sealed or self.names <= self.accounts.keys()
        self.study = self._study(market_id, allow_code)

    def _study(self, market_id: bytes, allow_code: bool) -> Study:
        """Set up the comparisons under the rules and the tariff with which the market ran."""
        auctions = self.auctions
        ran = replace(self.rules, algorithm="blind" if self.blind else "single-loop")
        ran = replace(ran, retailer=_as_applied(ran.retailer, auctions))
        scenario = Scenario(ran, tuple(self.private.values()), nodes=self.nodes)
        study = Study(scenario, auctions, self.accounts, self.names, allow_code)
        if self.run_folder and ran.retailer:
            study.invoiced = invoiced(self.run_folder, market_id, len(auctions), self.names)
        return study

    def _needs_account(self, agent: Party) -> bool:
        """Say whether the page shows what only the agent's own account holds."""
        has_building = agent.private and agent.private.building
        return bool(agent.card and (self.blind or has_building))

    def _markets(self, carrier: Carrier) -> dict[int, MarketResult]:
        found = {a.period: m for a in self.auctions for m in a.markets if m.carrier == carrier}
        unsettled = MarketResult(carrier, "no_trade")
        return {a.period: found.get(a.period, unsettled) for a in self.auctions}

    def page(self) -> Page:
        """Return the page's title, headline figures, warnings and sections."""
        digest, units, feeder = self.digest, self.units, self._feeder()
        parties = digest.parties(MOST_ROWS, sealed=self.sealed)
        tables = digest.markets(), parties, *digest.retail.tables()
        statements = {name: rows_of(account) for name, account in self.accounts.items()}
        known = *_IN_THE_MARKETS_NOTES, *digest.losses
        overview = figures.overview(self.auctions, units, digest.idle)
        community, study = self.study.sections(self.busiest)
        folder = self.run_folder
        return {
            "title": self.rules.name,
            "lead": self._lead(),
            "facts": [*self._facts(), *(feeder.facts() if feeder else ()), *self.study.facts()],
            "faults": digest.lost(),
            "warnings": [
                *self._overloads(),
                *digest.notes(),
                *statement_notes(statements, units, known),
            ],
            "sections": [
                section("What happened", "", overview, tables),
                *self._balance(),
                *([feeder.section()] if feeder else ()),
                *(ac_sections(folder, self.rules, self.auctions) if folder else ()),
                *self._network("Network", "power"),
                *self._network("Heat network", "heat"),
                *self._advice(),
                *community,
                *self._devices(),
                *self._trades(),
                *([self._convergence()] if digest.rounds else ()),
                *study,
            ],
        }

    def _lead(self) -> str:
        rules = self.rules
        lead = f"{counted(rules.periods, 'period')} of {self.units.length}"
        if begins := self.units.begins(1):
            lead += f" from {begins:%a} {begins.day} {begins:%b %Y %H:%M}"
        if rules.horizon != 1:
            lead += f" in {counted(self.digest.rounds.total(), 'auction')}"
        if self.digest.skipped:
            lead += f", {counted(self.digest.skipped, 'period')} skipped"
        lead += f", {counted(len(self.names), 'agent')}, "
        for noun, found in (("line", rules.lines), ("pipe", rules.pipes), ("zone", rules.zones)):
            if found:
                lead += f"{counted(len(found), noun)}, "
        if self.blind:
            lead += f"blind algorithm, {'sealed' if self.sealed else 'open'} awards."
        else:
            lead += f"{rules.algorithm} algorithm, {rules.settlement} settlement."
        if self.private or self.accounts:
            lead += " This page holds private data of the agents."
        return lead

    def _facts(self) -> Iterator[Fact]:
        digest, units, nodal = self.digest, self.units, self.digest.nodal
        for carrier, volume in digest.volume.items():
            if carrier not in digest.idle:
                is_mean = digest.periods > 1 or carrier in nodal
                name = f"Mean {carrier} price" if is_mean else f"{carrier.capitalize()} price"
                price = units.price(digest.turnover[carrier] / volume if volume else None)
                yield name, price, units.per_energy
                yield f"{carrier.capitalize()} traded", figure(volume), units.energy
        yield "Congestion rent" if nodal else "ETC's budget", figure(digest.budget), units.currency
        if digest.rounds and not self.rules.voltage:
            median = "median" if digest.rounds.total() > 1 else ""
            yield "Rounds an auction", f"{statistics.median(digest.rounds.elements()):g}", median

    def _balance(self) -> Iterator[Section]:
        """Yield who supplies and who uses: by device, party or zone, as the folder allows."""
        units, text, periods = self.units, "", list(self.power)
        charts: list[Chart] = []
        if not self.blind or len(periods) < 2:
            return
        has_homes = any(own.role == "la" and own.blind_keys for own in self.private.values())
        if has_homes and self.names <= self.private.keys() & self.readings.keys():
            readings = {name: self.readings[name] for name in self.names}
            traded = [carrier for carrier in CARRIERS if carrier not in self.digest.idle]
            retailers, auctions = self.study.retailers, self.auctions
            charts += balance.by_device(readings, self.private, retailers, traded, auctions, units)
            text = "By kind of device, with what is used behind each meter."
        if not any(charts) and self.has_all_trades:
            charts, text = list(balance.by_party(self.auctions, units)), "Each party's net trade."
        elif not any(charts) and self.rules.zones_of("power"):
            charts = [balance.by_zone(self.power, self.rules, units)]
            text = "Each zone's net supply, as the lines' flows show it."
        if any(charts):
            yield section("Who supplies and who uses", text, charts)

    def _overloads(self) -> Iterator[str]:
        """A feeder's section has the true flows of power. The others need the lines that ran."""
        for carrier in CARRIERS:
            names = [line.name for line in self.rules.lines_of(carrier)]
            ran = (market.lines for market in self._markets(carrier).values() if market.lines)
            is_same = all([line.name for line in lines] == names for lines in ran)
            is_feeder = carrier == "power" and self.rules.voltage
            if is_same and self.has_all_trades and not is_feeder:
                yield from overloads(self.rules, self.auctions, carrier)

    def _feeder(self) -> FeederView | None:
        rules = self.rules
        if not (rules.voltage and self.digest.grid.highest):
            return None
        # A market's file may have been edited since, and the true flows need the lines that ran.
        names = [line.name for line in rules.lines]
        same = all([x.name for x in m.lines] == names for m in self.power.values() if m.lines)
        zoned = all(
            m.zones.keys() == {z.name for z in rules.zones} for m in self.power.values() if m.lines
        )
        known = rules.zones and same and zoned and self.has_all_trades
        return FeederView(
            rules, rules.voltage, self.power, true_state(rules, self.auctions) if known else None
        )

    def _network(self, title: str, carrier: Carrier) -> Iterator[Section]:
        grid, markets = self.digest.grids[carrier], self._markets(carrier)
        if not grid.uses:
            return
        period = max(markets, key=lambda p: (bool(markets[p].nodes), markets[p].budget))
        text = "The drawing is of the period with the largest rent. " if len(markets) > 1 else ""
        congested = sum(use.congested > 0 for use in grid.uses.values())
        lines = grid.lines(min(max(congested, OPEN_ROWS), NETWORK_ROWS))
        yield section(
            title,
            f"{text}{network.extremes(markets[period], grid)}The layout is not geographic.",
            network.over_time(markets, grid),
            [
                grid.prices(NETWORK_ROWS),
                binding_limits(markets, grid, NETWORK_ROWS),
                *prices_by_period(markets, grid),
                lines._replace(folded=bool(grid.highest)),
            ],
            network.drawing(period, markets[period], grid),
        )

    def _advice(self) -> Iterator[Section]:
        if charts := blind_figures.advice(self.auctions, self.units, self.digest.idle):
            text = "An auction also plans periods that it does not settle, and publishes their "
            yield section("Looking ahead", f"{text}prices as advice. Nobody signs for it.", charts)

    def _trades(self) -> Iterator[Section]:
        if not self.blind:
            for title, charts in figures.sides(self.auctions, self.units):
                yield section(title, "", charts)
        elif self.sealed and not self.accounts:
            yield section(
                "Schedules",
                "Awards are sealed, so the ETC's ledger holds no agent's trades. "
                "Schedules and store levels are in the report of an agent's own folder.",
            )
        else:
            apart = self.study.retailers
            charts = list(
                blind_figures.schedules(self.auctions, self.units, self.digest.idle, apart)
            )
            text = FROM_STATEMENTS if self.sealed else ""
            if apart:
                text += " The retailer is not shown."
            if self.sealed and (missing := len(self.names - self.accounts.keys())):
                text += f" The statements of {counted(missing, 'agent')} are not at hand."
            if any(charts):
                yield section("Schedules", text.strip(), charts)

    def _devices(self) -> Iterator[Section]:
        units = self.units
        levels = [
            store
            for name, own in self.readings.items()
            for store in stores.levels_of(name, self.private.get(name), own)
        ]
        for title, noun, wanted in (("Cars", "cars", True), ("Store levels", "stores", False)):
            own = [store for store in levels if (store.kind == "car") == wanted]
            sums = list(stores.together(own, units))
            yield from _gallery(title, noun, own, lambda x: stores.level_chart(x, units), sums)
        houses = [
            own for name, own in self.private.items() if own.building and name in self.accounts
        ]
        yield from _gallery(
            "Indoor temperatures",
            "buildings",
            houses,
            lambda own: figures.comfort(own, rows_of(self.accounts[own.name]), units),
        )

    def _convergence(self) -> Section:
        busiest = self.busiest
        when = periods_text(next(span for span in self.spans if busiest.period in span))
        text = f"{when.capitalize()}, in {counted(busiest.rounds, 'round')}"
        text += ". " if busiest.converged else ", did not converge. "
        if self.blind:
            text += "An iteration takes three rounds. An auction ends when all three figures are "
            return section(
                "Convergence", f"{text}small.", blind_figures.convergence(self.iterations)
            )
        text += (
            "An auction ends when imbalance and disagreement are both small. In a round that asks "
            "everyone at one price, only the imbalance can be large."
        )
        return section("Convergence", text, figures.convergence(self.trace, self.units))


def _interest(auction: AuctionResult) -> tuple[bool, int, int]:
    """Rank an auction that did not converge highest, and then by trades and by rounds."""
    trades = sum(len(market.trades) for market in auction.markets)
    return not auction.converged, trades, auction.rounds


def _is_sealed(markets: Sequence[MarketResult], rules: Rules) -> bool:
    """Say whether the awards were sealed, as a volume without trades shows in any case."""
    if any(market.trades for market in markets):
        return False
    return rules.awards == "sealed" or any(market.volume for market in markets)


def _as_applied(retailer: Retailer | None, auctions: Sequence[AuctionResult]) -> Retailer | None:
    """Return the tariff with the ledger's prices, since its files may have been replaced."""
    applied = [auction.retailer for auction in auctions if auction.retailer]
    if retailer is None or len(applied) < len(auctions):
        return None
    prices, feed_in = tuple(x.price for x in applied), tuple(x.feed_in for x in applied)
    return replace(retailer, price=prices, feed_in=feed_in)


def _gallery(
    title: str,
    noun: str,
    things: Sequence[_Shown],
    draw: Callable[[_Shown], Chart],
    first: Sequence[Chart] = (),
) -> Iterator[Section]:
    charts = [*first, *map(draw, things[:MOST_CHARTS])]
    if any(charts):
        text = "At the end of each period."
        if len(things) > MOST_CHARTS:
            text = f"The first {MOST_CHARTS} of {len(things):,} {noun}. {text}"
        yield section(title, text, charts[:OPEN_CHARTS], more=charts[OPEN_CHARTS:])
