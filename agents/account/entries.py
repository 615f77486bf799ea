"""An agent's account: each award once, and its temperature and levels.

Entries are only added, with one exception. In a live market an award can come after its periods
have been accounted for without one. Those last entries are then taken back, and written again
around the award. So each period has one set of rows, and the entries are in the order of time.
"""

import bisect
import logging
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from agents.account.levels import NOTHING, Planned, assumed, course
from agents.account.rows import AccountEntry, Row, through_of
from agents.account.state_file import FORMAT
from agents.account.statement import alone_rows, award_rows, missed_rows, schedule_rows
from agents.alone.planner import AlonePlan
from agents.blind.plan import Plan
from agents.devices.measured import Sighting
from agents.devices.portfolio import after, lasting, sit_out
from agents.devices.programme import Readings, Setting
from agents.paper.subproblem import put_to_use
from agents.participant import Participant, Position
from protocol.bills import periods_of
from protocol.blind.messages import AnySchedule
from protocol.messages import Award
from protocol.status import warn, withdraw
from protocol.terms import CARRIERS, MAX_HORIZON, Role

logger = logging.getLogger(__name__)


class Lived(NamedTuple):
    """A period that the agent has been through without an award."""

    readings: Readings
    rows: list[Row]


def _warn_of_assumed_levels(
    award: AnySchedule, participant: Participant, setting: Setting, levels: Readings
) -> None:
    text = (
        "%s: it cannot read its plan up to period %d, and takes its %s to hold %s, the "
        "least that it can. To correct that, give `%s_level` under [measured] in its file."
    )
    for name in participant.stores:
        level = setting.energy(levels.get(f"{name}_level", 0.0))
        logger.warning(text, award.name, award.period, name, level, name)


class Account:
    """An account kept in memory."""

    def __init__(self, role: Role) -> None:
        self.role = role
        self.market = b""
        self.last_award = 0
        """The last period of the last award."""
        self.causes: dict[int, str] = {}
        """By period of the coming award, what the ETC has said that the grid adds to a cut."""
        self.last_raw = b""
        """That award, as it was signed."""
        self.through = 0
        """The last period that it has accounted for, with or without an award."""
        self.carried: Readings = {}
        """Its temperature, levels and outputs at the end of that period."""
        self.entries: list[AccountEntry] = []
        self._measured: dict[str, float] | None = None
        """The last `[measured]` that it has taken up."""
        self.taken: dict[str, Sighting] = {}
        """The latest measurement of each reading that it has taken up."""
        self.revision = 0
        """It grows with every change."""
        self._unplanned = False
        """Whether the coming award may have been planned before its last measurement."""
        self._told: list[str] = []
        self._lived: dict[int, Lived] = {}
        """The periods that were taken back, and have yet to be written again."""

    @property
    def indoor(self) -> float | None:
        """Return the building's latest temperature, or None if none is known."""
        return self.carried.get("indoor_temp")

    @property
    def rows(self) -> list[Row]:
        """Return the statement's rows from the entries that are held in memory."""
        return [row for entry in self.entries for row in entry["rows"]]

    def record(self, award: Award, raw: bytes, position: Position, periods: int) -> None:
        """Book an award of the paper's auction, with the use that is made of it."""
        use = put_to_use(position, {line.carrier: line.quantity for line in award.lines})
        entry: AccountEntry = {
            "format": 1,
            "market": award.market.hex(),
            "period": award.period,
            "periods": periods,
            "indoor": self.indoor if use.indoor is None else use.indoor,
            "rows": list(award_rows(award, position, use)),
            "award": raw.hex(),
        }
        kind = "value" if position.role == "la" else "cost"
        entry["worth"] = {
            f"{c}_{kind}": position.offers[c].curve.total(x) for c, x in use.used.items()
        }
        if position.building:
            entry["heat_used"] = use.used["heat"]
        self._add(entry)

    def record_schedule(
        self,
        award: AnySchedule,
        raw: bytes,
        plan: Plan | None,
        participant: Participant,
        setting: Setting,
        currency: str,
        instead: dict[int, Readings],
    ) -> None:
        """Book a blind auction's award. If it is late, `instead` has what the devices really do."""
        readings, now = dict[int, Readings](), lasting(self.carried)
        planned = plan.readings if plan else {}
        unread = plan is None or (plan.deals and not planned)
        for period in range(award.first, award.period + 1):
            self._lived.pop(period, None)
            if period in instead:
                own = instead[period]
            elif unread and participant.carriers(period):
                own = after(participant, period, setting, now, assumed(award, participant, period))
            elif period in planned or (plan and any((c, period) in plan.deals for c in CARRIERS)):
                own = planned.get(period, {})
            else:
                own = sit_out(participant, period, setting, now)
            if own:
                readings[period] = own
            now |= lasting(own)
        rows = list(
            schedule_rows(award, plan, readings, participant, setting, self.causes, instead)
        )
        self.causes = {}
        entry = self._entry(award.market, award.period, readings, rows)
        if self._unplanned and not unread:
            ahead = {period: readings.get(period, {}) for period in periods_of(award)}
            entry["carried"] |= self.moved_on(self.recent(), participant, setting, ahead)
        self._add(entry | {"period": award.period, "currency": currency, "award": raw.hex()})
        if unread:
            _warn_of_assumed_levels(award, participant, setting, now)

    def record_missed(
        self,
        participant: Participant,
        market: bytes,
        periods: range,
        setting: Setting,
        why: str | None = None,
    ) -> None:
        """Account for periods without an award. In those that it sat out, only cars move.

        `why` is what the ETC has said of a lost auction. With it, every agent gets rows.
        """
        if not (why or participant.building or participant.blind_keys):
            return
        readings, rows, now = {}, list[Row](), lasting(self.carried)
        end = periods[-1] if participant.data_end is None else participant.data_end
        last = periods[-1] if participant.car else min(periods[-1], end)  # trips need no data
        for period in range(periods[0], last + 1):
            if participant.takes_part(period) and period <= end:
                readings[period] = after(participant, period, setting, now, None)
                rows += missed_rows(participant, period, setting, readings[period], why)
            elif own := sit_out(participant, period, setting, now):
                readings[period] = own
            now |= lasting(readings.get(period, {}))
        self._add(self._entry(market, periods[-1], readings, rows))

    def record_alone(self, plan: AlonePlan, market: bytes, periods: range, why: str | None) -> None:
        """Account for periods in which the agent follows its own plan."""
        participant, setting = plan.situation.participant, plan.situation.setting
        rows = list[Row]()
        for period in filter(participant.takes_part, periods):
            shown = lasting(plan.before[period]) | plan.readings[period]
            rows += alone_rows(participant, period, setting, shown, why)
        readings = {period: own for period in periods if (own := plan.readings[period])}
        self._add(self._entry(market, periods[-1], readings, rows))

    def take_back(self, first: int) -> None:
        """Reopen the periods from this one on, which must lie after the last award.

        What the devices did in them is kept for `lived_in` and `write_again`. A measurement among
        them is taken up anew by `reconcile`.
        """
        if first > self.through:
            return
        entries = list(self.history(first))
        later = [entry for entry in entries if through_of(entry) >= first]
        self.through, self.carried, self.revision = 0, {}, self.revision + 1
        if len(later) < len(entries):
            self._apply(entries[0])
        for entry in later:
            if "measured" in entry:
                self._measured = None
            self.taken = {k: v for k, v in self.taken.items() if k not in entry.get("taken", {})}
        self._cut(first, later)
        for entry in later:
            for period, readings in entry["readings"].items():
                self._lived[int(period)] = Lived(readings, [])
            for row in entry["rows"]:
                self._lived.setdefault(row["period"], Lived({}, [])).rows.append(row)

    def lived_in(self, periods: range) -> dict[int, Readings]:
        """Return the readings of those among these periods that were taken back."""
        return {period: self._lived[period].readings for period in periods if period in self._lived}

    def write_again(self, stop: int) -> None:
        """Account as before for the periods before this one that were taken back."""
        if periods := sorted(period for period in self._lived if period < stop):
            readings = {p: self._lived[p].readings for p in periods if self._lived[p].readings}
            rows = [row for period in periods for row in self._lived.pop(period).rows]
            self._add(self._entry(self.market, periods[-1], readings, rows))

    def reopen(self, first: int) -> None:
        """Forget the periods from this one on, since they have not begun after all."""
        self.take_back(first)
        self.write_again(first)
        self._lived = {}

    def untaken(self, own: Participant, reported: Mapping[str, Sighting]) -> dict[str, Sighting]:
        """Return what is new among these measurements and those of its `[measured]`."""
        new: dict[str, Sighting] = {}
        table = own.measured
        if table and table.table() != self._measured and table.period <= self.through:
            for key, sighting in table.sightings().items():
                held = self.taken.get(key)
                if held is None or held.time is None or sighting.place >= held.place:
                    outdates = (held.time or held.outdates) if held else None
                    new[key] = sighting._replace(outdates=outdates)
        for key, sighting in reported.items():
            held = new.get(key) or self.taken.get(key)
            if held is None:
                is_new = True
            elif held.time is None:
                is_new = sighting.time != held.outdates and sighting.place >= held.place
            else:
                is_new = (held.time, held.value) != (sighting.time, sighting.value)
            if is_new:
                new[key] = sighting
        return new

    def recent(self, new: Mapping[str, Sighting] | None = None) -> dict[str, Sighting]:
        """Return these measurements, and those taken up that a plan in force may not have known."""
        oldest = self.through - 2 * MAX_HORIZON
        recent = {key: each for key, each in self.taken.items() if each.place > oldest}
        recent.update(new or {})
        return recent

    def moved_on(
        self,
        seen: Mapping[str, Sighting],
        own: Participant,
        setting: Setting,
        ahead: Planned = NOTHING,
    ) -> Readings:
        """Return where measurements put the readings after its entries, and any periods ahead."""
        through, found = max(ahead, default=self.through), Readings()
        for _, readings in self.course(seen, own, setting, ahead):
            found = lasting(readings)
        last = ((key, each.value) for key, each in seen.items() if each.place >= through + 1)
        return found | {key: value for key, value in last if value is not None}

    def course(
        self,
        seen: Mapping[str, Sighting],
        own: Participant,
        setting: Setting,
        ahead: Planned = NOTHING,
    ) -> Iterator[tuple[int, Readings]]:
        """Yield where measurements put the readings at the end of each period since."""
        held = {}
        for key, each in seen.items():
            name = key.removesuffix("_away").removesuffix("_level")
            is_back = key.endswith("_away") and not each.is_after(seen.get(f"{name}_level"))
            if (name in own.stores or (key == "indoor_temp" and own.building)) and not is_back:
                held[key] = each
        if held:
            first = min(math.floor(each.place) for each in held.values())
            yield from course(held, self.history(first), ahead, own, setting)

    def reconcile(
        self, own: Participant, market: bytes, setting: Setting, new: dict[str, Sighting]
    ) -> None:
        """Before it plans: take up what is `untaken`, and hold levels against capacities."""
        table, troubles = own.measured, []
        if table and table.period > self.through:
            troubles.append(f"[measured] waits until period {table.period} is over.")
            table = None
        is_new_table = table is not None and table.table() != self._measured
        if new or is_new_table:
            # A car's level and its absence are followed together.
            cars = {key.rpartition("_")[0] for key in new if key.endswith("_away")}
            seen = {k: v for k, v in self.recent().items() if k.removesuffix("_level") in cars}
            entry = self._entry(market, self.through, {}, [])
            entry["carried"] = self.carried | self.moved_on(seen | new, own, setting)
            entry["taken"] = new
            if table and is_new_table:
                entry["measured"] = table.table()
            self._add(entry)
            logger.info("%s: it plans on from what was measured", own.name)
        for name, store in own.stores.items():
            if (level := self.carried.get(f"{name}_level", 0.0)) > store.capacity * (1 + 1e-9):
                troubles.append(
                    f"its {name} holds {setting.energy(level)}, more than its `capacity` of "
                    f"{store.capacity:g}. The rest is written off with the next award."
                )
        texts = [f"{own.name}: {text}" for text in troubles]
        withdraw(logger, "levels", but=texts)
        for text in texts:
            if text not in self._told:
                warn(logger, "levels", "%s", text)
        self._told = texts

    def _entry(
        self, market: bytes, through: int, readings: dict[int, Readings], rows: list[Row]
    ) -> AccountEntry:
        carried = lasting(self.carried)
        for each in readings.values():
            carried |= lasting(each)
        return {
            "format": FORMAT,
            "market": market.hex(),
            "period": self.last_award,
            "through": through,
            "carried": carried | readings.get(through, {}),
            "readings": {str(period): each for period, each in readings.items()},
            "rows": rows,
            "award": None,
        }

    def before(self, period: int) -> Readings:
        """Return what a period starts from. An output counts only in the period right after it."""
        return self.carried if self.through == period - 1 else lasting(self.carried)

    def begin_plan(self, period: int) -> Readings:
        """Return what an auction's plan starts from, which has all measurements so far in it."""
        self._unplanned = False
        return self.before(period)

    def history(self, period: int = 0) -> Iterator[AccountEntry]:
        """Return its entries, from the last one on that ends before this period."""
        first = bisect.bisect_left(self.entries, period, key=through_of)
        return iter(self.entries[max(first - 1, 0) :])

    def _add(self, entry: AccountEntry) -> None:
        self._store(entry)
        self._apply(entry)

    def secure(self) -> None:
        """Put the account on the disk. Until then the ETC can replace what a power cut takes."""

    def _store(self, entry: AccountEntry) -> None:
        self.entries.append(entry)

    def _cut(self, first: int, removed: list[AccountEntry]) -> None:
        """Remove the last entries, which are those that reach this period."""
        del self.entries[len(self.entries) - len(removed) :]

    def _apply(self, entry: AccountEntry) -> None:
        self.last_award, self.revision = entry["period"], self.revision + 1
        self._unplanned = "taken" in entry or (self._unplanned and not entry.get("award"))
        self.taken |= {key: Sighting(*each) for key, each in entry.get("taken", {}).items()}
        self.last_raw = bytes.fromhex(entry.get("award") or "") or self.last_raw
        self.market = bytes.fromhex(entry["market"])
        if entry["format"] == 1:
            self.through, indoor = entry["period"], entry["indoor"]
            self.carried = lasting(self.carried)
            if indoor is not None:
                self.carried["indoor_temp"] = indoor
        else:
            self.through, self.carried = entry["through"], entry["carried"]
            self._measured = entry.get("measured", self._measured)
