"""A cleared run as the Python API returns it, with its results as flat rows."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agents.account import AccountEntry
from dadp.arguments import Place, as_path
from dadp.importers.loading import Model
from dadp.outcomes import (
    line_rows,
    node_rows,
    read_account,
    readings_of,
    retailer_rows,
    rows_of,
    zone_rows,
)
from dadp.profits import profit_rows
from dadp.trace import trace_rows
from dadp_io.errors import InputError
from deploy.folders import AGENTS_FOLDER, ETC_FOLDER, folder_names
from deploy.in_process import Traced
from deploy.scenario import Scenario
from etc_server.ledger import read_ledger
from protocol.keys import CARD_FILE, Card
from protocol.results import FORMAT, AuctionResult, trade_rows
from protocol.terms import Role


@dataclass(frozen=True)
class Run:
    """A run holds a cleared market's auctions and accounts, and gives them as rows."""

    auctions: list[AuctionResult] = field(repr=False)
    folder: Path | None
    _accounts: dict[str, list[AccountEntry]] = field(repr=False)
    _roles: dict[str, Role] = field(default_factory=dict, repr=False)
    _rounds: list[dict[str, Any]] = field(default_factory=list, repr=False)
    """Of a run that has no folder to read them from."""

    @classmethod
    def load(cls, folder: Place) -> "Run":
        """Read a run from the folder that it left."""
        path = as_path(folder, "folder")
        if not (path / ETC_FOLDER).is_dir():
            raise InputError(f"{path}: it has no folder `{ETC_FOLDER}`. Name a run's folder.")
        with read_ledger(path / ETC_FOLDER) as ledger:
            auctions = list(ledger.results())
        cards = {
            x.parent: Card.load(x) for x in sorted(path.glob(f"{AGENTS_FOLDER}/*/{CARD_FILE}"))
        }
        accounts = {card.name: read_account(own) for own, card in cards.items()}
        return cls(auctions, path, accounts, {c.name: c.agent_role for c in cards.values()})

    @property
    def converged(self) -> bool:
        """Say whether every auction was solved, and none only by leaving out an agent."""
        return all(auction.converged and not auction.unsolvable_with for auction in self.auctions)

    def markets(self) -> list[dict[str, Any]]:
        """Return a row for each period and carrier. With lines, `budget` is the congestion rent."""
        keys = "carrier", "status", "price", "volume", "budget"
        return [
            {"period": auction.period}
            | {key: getattr(market, key) for key in keys}
            | {"rounds": auction.rounds, "first_period": auction.first_period}
            for auction in self.auctions
            for market in auction.markets
        ]

    def trades(self) -> list[dict[str, Any]]:
        """Return the ETC's row for each period, carrier and agent: none if awards are sealed."""
        return list(trade_rows(self.auctions))

    def statements(self) -> list[dict[str, Any]]:
        """Return the trades from the agents' accounts, with temperatures, levels and pumps' use.

        A row with the status `alone` has the payment 0: what went to the retailer is not in it.
        """
        return [
            {"name": name, **row, "payment": float(row["payment"])}
            for name, account in self._accounts.items()
            for row in rows_of(account)
        ]

    def profits(self, by_period: bool = False) -> list[dict[str, Any]]:
        """Return each agent's `payment`, and by its true curves `cost`, `value` and `profit`."""
        periods = [auction.period for auction in self.auctions] if by_period else None
        return list(profit_rows(self._accounts, self._roles, periods))

    def trace(self) -> list[dict[str, Any]]:
        """Return a row for each round and carrier, or for each iteration of a blind auction."""
        rounds = self._rounds if self.folder is None else read_rounds(self.folder)
        return list(trace_rows(rounds, self.auctions))

    def readings(self) -> list[dict[str, Any]]:
        """Return a row for each agent and period of a blind market, with what its devices did."""
        return [
            {"name": name, "period": period} | readings
            for name, account in self._accounts.items()
            for period, readings in readings_of(account).items()
        ]

    def nodes(self) -> list[dict[str, Any]]:
        """Return a row for each period and node, with its price and any `voltage`."""
        return list(node_rows(self.auctions))

    def zones(self) -> list[dict[str, Any]]:
        """Return a row for each period and zone, with its price."""
        return list(zone_rows(self.auctions))

    def lines(self) -> list[dict[str, Any]]:
        """Return a row for each period and line, with its flow, limit, price and rent."""
        return list(line_rows(self.auctions))

    def emissions(self) -> dict[str, float] | None:
        """Return the `cap` on CO₂, the `total` and its `price`, if there is a cap."""
        return next((dict(vars(a.emissions)) for a in self.auctions if a.emissions), None)

    def retailer(self) -> list[dict[str, Any]]:
        """Return a row for each period with the retailer's tariff, its quantity and its payment."""
        return list(retailer_rows(self.auctions))

    def to_pypsa(self, network: Model) -> Model:
        """Write prices, dispatch and levels into the cleared PyPSA network, and return it."""
        from dadp.importers.from_pypsa.results import write_results

        write_results(network, self.auctions, self.statements(), self.readings())
        return network

    def to_json(self) -> dict[str, Any]:
        """Return the auctions as `result.json` has them."""
        return {"format": FORMAT, "auctions": [auction.to_json() for auction in self.auctions]}


def from_memory(scenario: Scenario, cleared: Traced) -> Run:
    """Return the run of a scenario that was cleared without a folder."""
    return Run(cleared.auctions, None, cleared.accounts, _roles(scenario), cleared.rounds)


def from_folder(scenario: Scenario, folder: Path) -> Run:
    """Return the run that a scenario has left in a folder, with agents in the scenario's order."""
    with read_ledger(folder / ETC_FOLDER) as ledger:
        auctions = list(ledger.results())
    accounts = {
        name: read_account(folder / AGENTS_FOLDER / own)
        for name, own in folder_names(p.name for p in scenario.participants).items()
    }
    return Run(auctions, folder, accounts, _roles(scenario))


def read_rounds(folder: Path) -> list[dict[str, Any]]:
    """Return the rounds that the ledger of a run's folder keeps."""
    with read_ledger(folder / ETC_FOLDER) as ledger:
        return ledger.rounds()


def _roles(scenario: Scenario) -> dict[str, Role]:
    return {own.name: own.role for own in scenario.participants}
