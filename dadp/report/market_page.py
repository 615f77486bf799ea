"""The page of the ETC's folder, and of any agents' folders beside it."""

import statistics
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dadp.outcomes import read_account, readings_of, rows_of, spans, unsealed
from dadp.parties import Party
from dadp.report import blind_figures, figures, network
from dadp.report.ac_flow import ac_sections
from dadp.report.sections import MOST_ROWS, Page, Section, section, statement_notes
from dadp.report.study_tables import comparison_table, findings
from dadp.report.tables import FROM_STATEMENTS, Digest, counted, figure, periods_text
from dadp.study.allocation import play
from dadp.study.compare import as_run, compare
from deploy.scenario import Scenario
from deploy.scenario.planner import ties
from etc_server.ledger import read_ledger
from etc_server.service.config import MARKET_FILE, load_market
from etc_server.service.roster import ROSTER_FILE, Admission, load_admissions
from protocol.errors import InputError, RunError
from protocol.terms import Rules

MOST_CHARTS = 12
"""Of buildings, and of stores."""
NETWORK_ROWS = 200
OPEN_ROWS = 20
"""A longer table starts folded."""
COMPARED_UP_TO = 2500
"""Agents times periods. The comparison solves the market once more for each, and heat pumps
make each solution about ten times as slow."""
PLANNED_UP_TO = 10_000
"""Agents and lines, times periods, where the comparison is three central solutions."""
_IN_THE_MARKETS_NOTES = "cut pro rata", "with no trade", "the agent was absent"


class MarketPage:
    def __init__(
        self, etc: Path, agents: list[Party], allow_code: bool, logged: Iterable[str]
    ) -> None:
        """`logged` are the names in the logs, which keep those that have left the roster."""
        self.allow_code = allow_code
        self.run_folder = etc.parent if agents else None
        with read_ledger(etc) as ledger:
            auctions = list(ledger.results())
            if not auctions:
                raise InputError(f"{etc}: no auction is settled yet. Try again after the first.")
            self.busiest = max(
                auctions,
                key=lambda a: (not a.converged, sum(len(m.trades) for m in a.markets), a.rounds),
            )
            awarded = set(filter(ledger.last_award, logged))
            self.trace = ledger.trace(self.busiest.period)
            self.iterations = ledger.iterations(self.busiest.first_period)
        self.spans = spans(auctions)
        # Flags of `dadp etc` may have overruled its file, so what it ran counts for more.
        rules = load_market(etc / MARKET_FILE).rules
        self.blind = bool(self.iterations) or (rules.algorithm == "blind" and not self.trace)
        markets = [market for auction in auctions for market in auction.markets]
        self.sealed = not any(market.trades for market in markets) and (
            rules.awards == "sealed" or any(market.volume for market in markets)
        )
        self.rules: Rules = replace(rules, periods=len(auctions), horizon=max(map(len, self.spans)))

        roster: list[Admission] = []
        with suppress(InputError):
            roster = load_admissions(etc / ROSTER_FILE)
        self.nodes = {each.card.name: each.node for each in roster if each.node and rules.lines}
        self.private = {agent.name: agent.private for agent in agents if agent.private}
        self.accounts = {
            agent.name: read_account(agent.log.parent)
            for agent in agents
            if agent.card and (self.blind or (agent.private and agent.private.building))
        }
        self.names = {trade.name for market in markets for trade in market.trades}
        if self.sealed or not self.names:
            self.names = {each.card.name for each in roster} | self.accounts.keys() | awarded
        if self.sealed:
            roles = {agent.name: agent.card.agent_role for agent in agents if agent.card}
            auctions = unsealed(auctions, self.accounts, roles, self.nodes)
        self.auctions = auctions
        self.digest = Digest(auctions, MOST_ROWS, rules.currency)

    def page(self) -> Page:
        rules, digest = self.rules, self.digest
        tables = digest.markets(), digest.parties(MOST_ROWS, sealed=self.sealed)
        statements = {name: rows_of(account) for name, account in self.accounts.items()}
        return {
            "title": rules.name,
            "lead": self._lead(),
            "facts": list(self._facts()),
            "warnings": digest.warnings() + statement_notes(statements, _IN_THE_MARKETS_NOTES),
            "sections": [
                section(
                    "What happened", "", figures.overview(self.auctions, rules.currency), tables
                ),
                *self._network(),
                *(ac_sections(self.run_folder, rules, self.auctions) if self.run_folder else ()),
                *self._trades(),
                *self._devices(),
                self._convergence(),
                *self._study(),
            ],
        }

    def _lead(self) -> str:
        rules = self.rules
        lead = f"{counted(rules.periods, 'period')} of {rules.period_hours:g} h"
        lead += f" in {counted(len(self.spans), 'auction')}" * (rules.horizon != 1)
        lead += f", {counted(len(self.names), 'agent')}, "
        lead += f"{counted(len(rules.lines), 'line')}, " * bool(rules.lines)
        if self.blind:
            lead += f"blind algorithm, {'sealed' if self.sealed else 'open'} awards."
        else:
            lead += f"{rules.algorithm} algorithm, {rules.settlement} settlement."
        return lead + " This page holds private data of the agents." * bool(
            self.private or self.accounts
        )

    def _facts(self) -> Iterator[tuple[str, str, str]]:
        digest, currency = self.digest, self.rules.currency
        for carrier, volume in digest.volume.items():
            mean = digest.periods > 1 or (carrier == "power" and bool(digest.line_uses))
            price = digest.turnover[carrier] / volume if volume else None
            yield f"{'Mean ' * mean}{carrier} price".capitalize(), figure(price), f"{currency}/MWh"
            yield f"{carrier.capitalize()} traded", figure(volume), "MWh"
        budget = "Congestion rent" if digest.line_uses else "ETC's budget"
        yield budget, figure(digest.budget), currency
        median = "median" * (len(self.spans) > 1)
        yield "Rounds an auction", f"{statistics.median(digest.rounds.elements()):g}", median

    def _network(self) -> Iterator[Section]:
        if not self.digest.line_uses:
            return
        power = {a.period: m for a in self.auctions for m in a.markets if m.carrier == "power"}
        period = max(power, key=lambda p: (bool(power[p].nodes), power[p].budget))
        text = "The drawing is of the period with the largest rent. " * (len(power) > 1)
        congested = sum(use.congested > 0 for use in self.digest.line_uses.values())
        lines = self.digest.lines(min(max(congested, OPEN_ROWS), NETWORK_ROWS))
        yield section(
            "Network",
            f"{text}{network.extremes(power[period])}The layout is not geographic.",
            network.over_time(power, self.digest),
            [self.digest.nodes(NETWORK_ROWS), lines],
            network.drawing(period, power[period], self.digest),
        )

    def _trades(self) -> Iterator[Section]:
        if not self.blind:
            for title, charts in figures.sides(self.auctions, self.rules.currency):
                yield section(title, "", charts)
        elif self.sealed and not self.accounts:
            yield section(
                "Schedules",
                "Awards are sealed, so the ETC's ledger holds no agent's trades. "
                "Schedules and store levels are in the report of an agent's own folder.",
            )
        elif any(charts := list(blind_figures.schedules(self.auctions))):
            text = FROM_STATEMENTS * self.sealed
            if self.sealed and (missing := len(self.names - self.accounts.keys())):
                text += f" The statements of {counted(missing, 'agent')} are not at hand."
            yield section("Schedules", text, charts)

    def _devices(self) -> Iterator[Section]:
        owned = {name: own for name, own in self.private.items() if name in self.accounts}
        stores = [
            chart
            for name, account in self.accounts.items()
            for chart in blind_figures.levels(name, owned.get(name), readings_of(account))
        ]
        houses = [own for own in owned.values() if own.building]
        rooms = [figures.comfort(p, rows_of(self.accounts[p.name])) for p in houses[:MOST_CHARTS]]
        for title, charts, count, noun in (
            ("Store levels", stores[:MOST_CHARTS], len(stores), "stores"),
            ("Indoor temperatures", rooms, len(houses), "buildings"),
        ):
            if any(charts):
                some = f"The first {MOST_CHARTS} of {count} {noun}. " * (count > MOST_CHARTS)
                yield section(title, f"{some}At the end of each period.", charts)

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
        return section("Convergence", text, figures.convergence(self.trace, self.rules.currency))

    def _study(self) -> Iterator[Section]:
        """What needs everyone's curves."""
        if not self.private:
            return
        scenario = Scenario(self.rules, tuple(self.private.values()), nodes=self.nodes)
        if why := self._why_no_study():
            yield section("Curves and comparison", f"Left out. {why}")
            return
        if ties(scenario):
            large = (len(self.private) + len(self.rules.lines)) * self.rules.periods > PLANNED_UP_TO
        else:
            played = play(scenario, as_run(self.auctions))
            period = next(each for each in played if each.number == self.busiest.period)
            curves = figures.crossings(period.positions, self.rules, self.busiest)
            yield section("Supply and demand", f"Period {period.number}.", curves)
            pumps = any(participant.heat_pump for participant in scenario.participants)
            large = len(self.private) * self.rules.periods * (10 if pumps else 1) > COMPARED_UP_TO
        title, currency = "Other mechanisms", self.rules.currency
        if large:
            yield section(title, "Left out at this size. Run dadp compare on the scenario.")
            return
        try:
            compared = compare(scenario, None, (self.auctions, self.accounts))
        except RunError as error:
            yield section(title, f"Left out: {error}")
        else:
            text = "\n".join(findings(compared, currency)).replace("`", "")
            yield section(title, text, (), [comparison_table(compared, currency)])

    def _why_no_study(self) -> str | None:
        if not self.names <= self.private.keys():
            return "Not every agent's file is at hand."
        if self.rules.lines and not self.private.keys() <= self.nodes.keys():
            return "The roster does not give every agent's node."
        if not self.allow_code and any(own.has_code for own in self.private.values()):
            return "Some curves are code. If you trust it, run dadp report with --allow-code."
        if any(auction.absent or not auction.converged for auction in self.auctions):
            return "Some auctions went on without an agent or did not converge."
        for name, own in self.private.items():
            if not all(map(own.has_data, filter(own.takes_part, range(1, self.rules.periods + 1)))):
                return f"The file of {name} does not cover all these periods."
        traded = {a.period for a in self.auctions if any(market.volume for market in a.markets)}
        for name, own in self.private.items() if self.blind else ():
            due = {period for period in traded if own.carriers(period)}
            if not due <= readings_of(self.accounts.get(name, ())).keys():
                return f"The account of {name} lacks some periods."
        return None
