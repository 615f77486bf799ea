"""A view in Prometheus's text format. A figure that is not known has no sample.

A name that ends in `_mwh` is in MWh in every market. Prices are per the market's own unit.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dadp.serve.state_tail import Row
from dadp.serve.view import AgentView, EtcView, State, View
from dadp_io.host.files import printable
from protocol.terms import PER_MWH, Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def render(view: View) -> bytes:
    """Return a view's gauges in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_Gauges(view))
    return generate_latest(registry)


class _Gauges(Collector):
    def __init__(self, view: View) -> None:
        self.view = view

    def collect(self) -> Iterator[Metric]:
        yield from _of_any(self.view)
        if isinstance(self.view, EtcView):
            yield from _of_etc(self.view)
        elif isinstance(self.view, AgentView):
            yield from _of_agent(self.view)


def _family(
    name: str, text: str, samples: Iterable[tuple[Mapping[str, str], float | None]]
) -> Metric:
    family = GaugeMetricFamily(f"dadp_{name}", text)
    for labels, value in samples:
        if value is not None:
            family.add_sample(family.name, {k: printable(v) for k, v in labels.items()}, value)
    return family


def _one(name: str, text: str, value: float | None) -> Metric:
    return _family(name, text, [({}, value)])


def _by(label: str, name: str, text: str, values: Mapping[str, float | None]) -> Metric:
    return _family(name, text, (({label: key}, value) for key, value in values.items()))


def _of_any(view: View) -> Iterator[Metric]:
    labels = {"name": view.name, "role": view.role, "currency": view.currency}
    yield _family("info", "Whose folder this is.", [(labels, 1)])
    yield _by(
        "unit", "unit", "1 for the unit of energy that prices are per.", {view.units.energy: 1}
    )
    yield _one("running", "Whether the party's process holds its folder.", view.running)
    yield _one("healthy", "Whether /healthz answers 200.", view.healthy)
    yield _by(
        "state", "state", "1 for the party's state.", {s: s == view.state for s in get_args(State)}
    )
    periods = view.calendar.last_period if view.calendar else None
    yield _one("periods", "The market's last period.", periods)
    last = max((each.time for each in view.warnings), default=None)
    yield _one("last_warning_timestamp_seconds", "When the party last warned.", last)


def _of_etc(view: EtcView) -> Iterator[Metric]:
    ledger, markets = view.ledger, view.ledger.last_markets
    energy = view.units.energy
    yield _one("settled_period", "The last period that is settled.", ledger.settled)
    yield _one("next_gate_timestamp_seconds", "When the next auction is due.", view.gate)
    connected = {member.name: member.name in view.connected for member in view.roster}
    yield _one("agents_admitted", "Agents on the roster.", len(connected))
    yield _one("agents_connected", "Those of them that are connected.", sum(connected.values()))
    yield _by("agent", "agent_connected", "Whether an agent is connected.", connected)
    if ledger.auctions:
        last = ledger.auctions[-1]
        yield _one("agents_absent", "Agents that were absent from the last auction.", last.absent)
        yield _one("agents_left_out", "Those of them that had entered it.", len(ledger.left_out))
        yield _one("auction_rounds", "Rounds of the last auction.", last.rounds)
        yield _one("auction_seconds", "Duration of the last auction.", last.seconds)
    yield _by(
        "carrier",
        "price",
        f"Per {energy}, in the last period.",
        {m.carrier: m.price for m in markets},
    )
    yield _by(
        "carrier",
        "volume_mwh",
        "Traded in the last period.",
        {m.carrier: m.volume / PER_MWH[energy] for m in markets},
    )
    yield _family(
        "market_status",
        "1 for a market's status in the last period.",
        (
            ({"carrier": m.carrier, "status": s}, s == m.status)
            for m in markets
            for s in get_args(Status)
        ),
    )
    yield _by("node", "node_price", f"Of power per {energy}, in the last period.", ledger.nodes)
    yield _by("zone", "zone_price", f"Of power per {energy}, in the last period.", ledger.zones)
    yield _by("node", "node_voltage_pu", "In the last period.", ledger.voltages)
    yield _by(
        "line",
        "line_flow_mwh",
        "In the last period.",
        {x.name: x.flow / PER_MWH[energy] for x in ledger.lines},
    )
    of_heat = f"Per {energy}, in the last period."
    yield _by("node", "heat_node_price", of_heat, ledger.heat_nodes)
    yield _by("zone", "heat_zone_price", of_heat, ledger.heat_zones)
    flows = {x.name: x.flow / PER_MWH[energy] for x in ledger.pipes}
    yield _by("pipe", "pipe_flow_mwh", "In the last period.", flows)


def _of_agent(view: AgentView) -> Iterator[Metric]:
    account, energy = view.account, view.units.energy
    rows: dict[str, Row] = {row.carrier: row for row in account.last_rows}
    yield _one("connected", "Whether the ETC answers this agent.", view.connected)
    yield _one("last_award_period", "The last period with an award.", account.last_award)
    yield _by(
        "carrier", "price", f"Per {energy}, in that period.", {c: r.price for c, r in rows.items()}
    )
    yield _by(
        "carrier",
        "award_mwh",
        "Awarded in that period.",
        {c: r.quantity / PER_MWH[energy] for c, r in rows.items()},
    )
    yield _by(
        "carrier",
        "award_payment",
        "Paid by an LA, or to an ESP, for that period.",
        {c: float(r.payment) for c, r in rows.items()},
    )
    indoor = account.readings.get("indoor_temp")
    yield _one("indoor_temperature_celsius", "After the last period accounted for.", indoor)
    levels = {store: level / PER_MWH[energy] for store, level in account.levels.items()}
    yield _by("store", "store_level_mwh", "After the last period accounted for.", levels)
