"""Keeping `plan.json` up to date with an agent's awards, its look-ahead and its own plans."""

import contextlib
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from agents.account.levels import course
from agents.account.rows import AccountEntry, readings_in
from agents.bidder import Bidder
from agents.devices.measured import INDOOR, Sighting
from agents.devices.portfolio import lasting
from agents.devices.programme import Readings, Setting, net
from agents.house.plan_file import PLAN_FILE, HousePlan, PlanStore, Source, read_plan
from agents.house.rows import Step, plan_rows, step_of
from agents.participant import Participant
from dadp_io.errors import InputError
from dadp_io.host.files import replacing
from protocol.status import warn, withdraw
from protocol.terms import MAX_HORIZON, Rules

logger = logging.getLogger(__name__)

OVERDUE_SECONDS = 60.0
"""So long after a gate without an award, the plan shows what the agent will do alone."""
PAUSE_SECONDS = 2.0
"""The least time between two looks at the measurements, and between two tries at a failing disk."""


class PlanWriter:
    """Writes one agent's `plan.json` whenever something that it shows has changed."""

    def __init__(self, folder: Path, bidder: Bidder, shares_process: bool = False) -> None:
        self.path, self.bidder = folder / PLAN_FILE, bidder
        self.shares_process = shares_process
        """Thousands may, so unless the market is live such agents write only when they stop."""
        self._written: tuple[object, ...] | None = None
        self._look_at = self._retry_at = float("-inf")
        self._failure = ""

    def refresh(self) -> None:
        """Write the plan if anything has changed that it shows."""
        writes_as_it_goes = self.bidder.timetable or not self.shares_process
        if writes_as_it_goes and self.bidder.clock() >= self._retry_at:
            self._write_if_changed()

    def close(self) -> None:
        """Write the last plan, unless the agent shares a process and has nothing to steer."""
        own = self.bidder.participant
        if not self.shares_process or own.stores or own.building or own.heat_pump:
            self._write_if_changed()

    def _write_if_changed(self) -> None:
        bidder = self.bidder
        if (setting := bidder.setting) is None:
            return
        if bidder.clock() >= self._look_at:
            self._look_at = bidder.clock() + PAUSE_SECONDS
            bidder.gauges.inbox.fresh()
        inputs = (
            bidder.participant,
            bidder.known.tariff,
            bidder.gauges.inbox.reports,
            bidder.outlook,
        )
        state = bidder.account.revision, setting, self._present(), self._is_alone(), *inputs
        if state == self._written:
            return
        try:
            text = msgspec.json.encode(self._plan(setting)).decode()
            with replacing(self.path) as file:
                file.write(text)
        except (OSError, InputError, OverflowError) as error:  # no trade depends on it
            self._retry_at = bidder.clock() + PAUSE_SECONDS
            if (failure := str(getattr(error, "strerror", None) or error)) != self._failure:
                text = "%s cannot be written (%s), so the devices get no new plan."
                warn(logger, "plan-file", text, self.path, failure)
            self._failure = failure
        else:
            self._written, self._failure = state, ""
            withdraw(logger, "plan-file")

    def _present(self) -> int | None:
        """Return the present period, or None unless the market is live."""
        timetable = self.bidder.timetable
        return max(timetable.period_at(self.bidder.wall()), 1) if timetable else None

    def _is_alone(self) -> bool:
        """Say whether it must reckon with having no award for the first period that lacks one."""
        bidder = self.bidder
        if bidder.fallback.is_alone or (timetable := bidder.timetable) is None:
            return bidder.fallback.is_alone
        patience = min(OVERDUE_SECONDS, timetable.gate_closure / 2)
        return bidder.wall() >= timetable.gate(bidder.account.through + 1) + patience

    def _plan(self, setting: Setting) -> HousePlan:
        bidder, account = self.bidder, self.bidder.account
        own, new = bidder.gauges.untaken(bidder.participant, setting, bidder.timetable is not None)
        seen, first = account.recent(new), self._first(setting)
        steps = [
            s for e in account.history(first) for s in self._steps(e, own) if s.period >= first
        ]
        advice = list(self._advice())
        steps = self._as_measured(steps, seen, own, setting)
        advice = self._as_measured(advice, seen, own, setting)
        # A row tells no flow of heat, so only the stores of power can be followed through one.
        of_power = {k: each for k, each in seen.items() if k not in (INDOOR, "heat_store_level")}
        if not (bidder.ahead or bidder.done):
            # After a restart only the file has the look-ahead, which holds until the next auction.
            kept = self._kept("advice", setting)
            if kept and kept[0].period == account.through + 1:
                advice = self._as_measured(kept, of_power, own, setting)
        alone = list[Step]()
        if self._is_alone():
            before = account.carried | (account.moved_on(seen, own, setting) if new else {})
            alone = list(self._alone(max(first, account.through + 1), before, own, setting))
        steps += alone or [step for step in advice if step.period >= first]
        if bidder.timetable and steps and (begins := steps[0].period) > first:
            # Its account begins with its first auction, and it is alone until then.
            kept = [step for step in self._kept("alone", setting) if first <= step.period < begins]
            steps[:0] = _before_the_account(kept, of_power, own, setting)
        rows = plan_rows(steps, own, setting, seen)
        kinds: dict[str, Any] = {name: own.kind_of(name) for name in own.stores}
        return HousePlan(
            name=own.name,
            unit=bidder.unit,
            currency=bidder.terms.currency if bidder.terms else Rules.currency,
            stores={name: PlanStore(kinds[name], s.capacity) for name, s in own.stores.items()},
            periods=tuple(rows),
        )

    def _as_measured(
        self, steps: list[Step], seen: dict[str, Sighting], own: Participant, setting: Setting
    ) -> list[Step]:
        account = self.bidder.account
        ahead = {step.period: step.readings for step in steps if step.period > account.through}
        measured = dict(account.course(seen, own, setting, ahead)) if steps else {}
        return [step.as_measured(measured.get(step.period, {})) for step in steps]

    def _first(self, setting: Setting) -> int:
        """Return the present period, or the first of the last auction if no clock tells it."""
        account = self.bidder.account
        if (present := self._present()) is not None:
            return present
        entries = account.history(account.through)
        spans = ([row["period"] for row in entry["rows"]] for entry in entries)
        first = min((min(s) for s in spans if account.through in s), default=account.through + 1)
        if setting.start:
            passed = (self.bidder.wall() - setting.start.timestamp()) / (3600 * setting.hours)
            first = min(first, int(passed) + 1) if passed >= 0 else first
        return max(first, account.through - 2 * MAX_HORIZON)

    def _steps(self, entry: AccountEntry, own: Participant) -> Iterator[Step]:
        """Yield an entry's steps. A period in which it planned nothing has none."""
        readings = readings_in(entry)
        power = {row["period"]: row for row in entry["rows"] if row["carrier"] == "power"}
        for period, row in ({row["period"]: row for row in entry["rows"]} | power).items():
            done, drawn = readings.get(period, {}), None
            price = self._price(period, row["price"] if period in power else None)
            if entry["award"]:
                if entry["format"] == 1 and own.heat_pump:
                    done = done | {"heat_pump_net_power": -row.get("heat_pump_input", 0.0)}
                if period in power and (entry["format"] == 1 or not _is_whole(done)):
                    drawn = row["quantity"] if own.role == "la" else -row["quantity"]
                yield Step(period, "award", done, price, drawn)
            elif row["status"] == "alone" and own.has_data(period):
                yield Step(period, "alone", done, price)

    def _alone(
        self, first: int, before: Readings, own: Participant, setting: Setting
    ) -> Iterator[Step]:
        """Only a live market's agent solves for this. Any other shows the plan that it has."""
        bidder = self.bidder
        plan, situation = bidder.fallback.planner.plan, bidder.fallback.situation(own, setting)
        if bidder.timetable and situation and first <= (setting.periods or first):
            before = before if first == bidder.account.through + 1 else lasting(before)
            plan = bidder.fallback.planner.plan_from(first, before, situation)
        if plan is None or first not in plan.periods:
            return
        for period in range(first, plan.periods.stop):
            if own.carriers(period):
                yield Step(period, "alone", plan.readings[period], self._price(period, None))

    def _advice(self) -> Iterator[Step]:
        bidder, prices = self.bidder, dict[int, float | None]()
        outlook = bidder.outlook
        if (
            outlook
            and outlook.period == bidder.account.last_award + 1
            and "power" in outlook.carriers
        ):
            count = len(outlook.prices) // len(outlook.carriers)
            own = outlook.prices[outlook.carriers.index("power") * count :][:count]
            prices = dict(enumerate(own, outlook.period))
        for period, readings in bidder.ahead.items():
            if period > bidder.account.through:
                yield Step(period, "advice", readings, self._price(period, prices.get(period)))

    def _kept(self, source: Source, setting: Setting) -> list[Step]:
        """Return the file's steps of this source, which may be an earlier process's."""
        with contextlib.suppress(InputError):
            if plan := read_plan(self.path.parent):
                return [step_of(row, setting.hours) for row in plan.periods if row.source == source]
        return []

    def _price(self, period: int, market: float | None) -> float | None:
        tariff = self.bidder.known.tariff
        return tariff.prices(period).price if market is None and tariff else market


def _before_the_account(
    steps: list[Step], seen: dict[str, Sighting], own: Participant, setting: Setting
) -> list[Step]:
    """Return the file's steps as measured. What was measured before them is in them already."""
    first = steps[0].period if steps else math.inf
    since = {
        key: each
        for key, each in seen.items()
        if each.place >= first and key.rpartition("_")[0] in own.stores
    }
    planned = {step.period: step.readings for step in steps}
    measured = dict(course(since, (), planned, own, setting)) if since else {}
    return [step.as_measured(measured.get(step.period, {})) for step in steps]


def _is_whole(readings: Readings) -> bool:
    """Say whether the readings are a plan's, and not only what could be assumed without it."""
    return bool(net(readings, "power")) and any(key.startswith("power_") for key in readings)
