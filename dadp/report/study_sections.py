"""The sections of a run's report that need everyone's curves."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

from dadp.outcomes import Accounts, readings_of
from dadp.report import community_tables, figures
from dadp.report.invoiced import Invoiced, reconciliation
from dadp.report.sections import MOST_ROWS, Fact, Section, section
from dadp.report.study_tables import comparison_table, findings
from dadp.report.tables import figure
from dadp.report.units import Units
from dadp.study.allocation import play
from dadp.study.community import Community, community
from dadp.study.compare import as_run, compare, outside_the_market, run_readings
from dadp.study.planner import ties
from dadp.study.retailer import NoRetailer, recognised
from dadp_io.errors import RunError
from deploy.scenario import Scenario
from protocol.results import AuctionResult

COMPARED_UP_TO = 2500
"""Agents times periods. The comparison solves the market once more for each, and heat pumps
make each solution about ten times as slow."""
PLANNED_UP_TO = 10_000
"""Agents and lines, times the periods planned, where the comparison is four central solutions."""
ALONE_UP_TO, BOTH_UP_TO = 20_000, 2000
"""The same for a community. Its costs alone are one solution, and it wants those first."""


class Study:
    """This compares a run with other mechanisms, and with each member alone, for the report."""

    def __init__(
        self,
        scenario: Scenario,
        auctions: Sequence[AuctionResult],
        accounts: Accounts,
        names: Collection[str],
        allow_code: bool,
    ) -> None:
        """`scenario` has those of the run's `names` whose files are at hand."""
        self.scenario, self.auctions, self.accounts = scenario, auctions, accounts
        self.names, self.allow_code = names, allow_code
        self.rules, self.units = scenario.rules, Units.of(scenario.rules)
        self.private = {own.name: own for own in scenario.participants}
        self.community: Community | None = None
        self.invoiced: Invoiced | None = None
        self.retailers: list[str] = []
        with suppress(NoRetailer):
            self.retailers = [own.name for own in recognised(scenario, auctions)]

    def sections(self, busiest: AuctionResult) -> tuple[list[Section], list[Section]]:
        """Return the sections on the community, and those on the other mechanisms."""
        scenario, rules, units = self.scenario, self.rules, self.units
        if not self.private:
            return [], []
        if why := self._why_not():
            return [], [section("Curves and comparison", f"Left out. {why}")]
        found, title = [], "Other mechanisms"
        planned = rules.periods + rules.lookahead * sum(bool(a.advice) for a in self.auctions)
        size = (len(self.private) + len(rules.all_lines)) * planned
        has_retailer = self.retailers or rules.retailer
        if ties(scenario):
            large = size > (BOTH_UP_TO if has_retailer else PLANNED_UP_TO)
        else:
            played = play(scenario, as_run(self.auctions))
            period = next(each for each in played if each.number == busiest.period)
            curves = figures.crossings(period.positions, rules, busiest)
            found.append(section("Supply and demand", f"Period {period.number}.", curves))
            pumps = any(participant.heat_pump for participant in scenario.participants)
            large = len(self.private) * rules.periods * (10 if pumps else 1) > COMPARED_UP_TO
        try:
            if large:
                if has_retailer and size <= ALONE_UP_TO:
                    outside = [self.private[name] for name in self.retailers]
                    readings = run_readings(scenario, self.auctions, self.accounts)
                    self.community = community(scenario, outside, self.auctions, readings)
                text = "Left out at this size. Run dadp compare on the scenario."
                return list(self._alone()), [*found, section(title, text)]
            compared = compare(scenario, None, (self.auctions, self.accounts))
        except RunError as error:
            return [], [*found, section(title, f"Left out: {error}")]
        text = "\n".join(findings(compared, units)).replace("`", "")
        text = text.replace("with --retailer", "to dadp compare, with --retailer")
        found.append(section(title, text, (), [comparison_table(compared, units)]))
        self.community = compared.community
        return list(self._alone()), found

    def _alone(self) -> Iterator[Section]:
        if found := self.community:
            units = self.units
            texts = list(community_tables.summary(found, units, self.rules))
            tables = [community_tables.members_table(found, units, MOST_ROWS)]
            if self.invoiced:
                planned = sum(row["saving"] for row in found["participants"])
                tables.insert(0, reconciliation(planned, self.invoiced, self.auctions, units))
                texts.append("The invoices measure the saving differently, as the table shows.")
            yield section(
                "In the market, and alone with the retailer",
                " ".join(texts),
                [community_tables.gains_chart(found, units)],
                tables,
                beside=community_tables.totals_table(found, units),
            )

    def facts(self) -> Iterator[Fact]:
        """Yield the community's self-sufficiency and saving. Call `sections` first."""
        if found := self.community:
            within, alone = found["market"], found["alone"]
            shares = (community_tables.percent(x["self_sufficiency"]) for x in (within, alone))
            yield "Self-sufficiency", next(shares), f"{next(shares)} alone"
            saving = sum(row["saving"] for row in found["participants"])
            amount, against = figure(abs(saving)), "against being alone"
            if self.invoiced:
                saving = self.invoiced.saving
                amount, against = f"{abs(saving):,.2f}", "on their invoices"
            name = "Members lose" if saving < 0 else "Members save"
            yield name, amount, f"{self.units.currency} {against}"

    def _why_not(self) -> str | None:
        if not all(name in self.private for name in self.names):
            return "Not every agent's file is at hand."
        if self.rules.all_lines and not self.private.keys() <= self.scenario.nodes.keys():
            return "The roster does not give every agent's node."
        if not self.allow_code and any(own.has_code for own in self.private.values()):
            return "Some curves are code. If you trust it, run dadp report with --allow-code."
        if any(auction.absent or not auction.converged for auction in self.auctions):
            return "Some auctions went on without an agent or did not converge."
        if why := outside_the_market(self.auctions, self.accounts):
            return f"Trade outside the market is in no account, and {why}."
        if any(bool(a.retailer) != bool(self.rules.retailer) for a in self.auctions):
            return "The market has gained or lost its retailer's tariff since it began."
        if self.auctions[-1].advice:
            return "The last auction planned beyond the periods that are settled so far."
        return self._missing_periods()

    def _missing_periods(self) -> str | None:
        """Return a sentence on the first agent whose file or account lacks a period, if any."""
        periods = range(1, self.rules.periods + 1)
        for name, own in self.private.items():
            if not all(own.has_data(period) for period in periods if own.takes_part(period)):
                return f"The file of {name} does not cover all these periods."
        if self.rules.algorithm != "blind":
            return None
        traded = {a.period for a in self.auctions if any(market.volume for market in a.markets)}
        for name, own in self.private.items():
            due = {period for period in traded if own.carriers(period)}
            if not due <= readings_of(self.accounts.get(name, ())).keys():
                return f"The account of {name} lacks some periods."
        return None
