"""Between an agent's folder and its topics: what is to be retained, and what a message does."""

import logging
from datetime import datetime
from pathlib import Path
from typing import Any

import msgspec

from agents.house.measurements import report
from agents.house.plan_file import PLAN_FILE, HousePlan, PlanRow, read_plan
from agents.inputs.config import AGENT_FILE
from dadp.mqtt.discovery import NO_SOURCE, announcements
from dadp.mqtt.topics import ONLINE, Topics
from dadp_io.errors import InputError
from dadp_io.host.files import read_toml
from dadp_io.host.stamps import Stamp, stamp
from protocol.settings.names import name_fault

logger = logging.getLogger(__name__)

FORMAT = 1
"""Of the topic `now`."""
MOST_REMEMBERED = 100
"""So many topics' last warnings are kept, so as not to give them again."""
_NO_ROW: dict[str, Any] = dict.fromkeys(PlanRow.__struct_fields__) | {
    "source": NO_SOURCE,
    "power": {},
    "level": {},
    "mode": {},
    "away": [],
    "short": {},
}


class Bridge:
    """A bridge publishes an agent's plan, and passes measurements into its folder."""

    def __init__(self, folder: Path, discovery_prefix: str) -> None:
        """An empty prefix announces nothing to Home Assistant."""
        self.folder, self.prefix = folder, discovery_prefix
        self.name = _name_in(folder / AGENT_FILE)
        self.topics = Topics(self.name)
        self._birth = f"{discovery_prefix}/status"
        self._plan: HousePlan | None = None
        self._stamp: Stamp | None = None
        self._of_plan: dict[str, bytes] = {self.topics.plan: b""}
        """The payloads that change only with the plan. An empty one clears its topic."""
        self._sent: dict[str, bytes] = {}
        self._warned: dict[str, str] = {}
        self._retained: set[str] = set()
        """The topics at which the broker had a message. An empty one there only clears that."""

    @property
    def subscriptions(self) -> list[str]:
        """Return the topics of the measurements, and of Home Assistant's birth message."""
        return (
            [self.topics.measurements, self._birth] if self.prefix else [self.topics.measurements]
        )

    def send_all_again(self) -> None:
        """Forget what was sent, since a broker that was restarted may have lost it."""
        self._sent = {}

    def due(self, time: datetime) -> dict[str, bytes]:
        """Return the payloads to be retained that have changed since the last call, by topic."""
        self._read_plan()
        # The status comes last, so that whoever sees `online` sees nothing stale.
        wanted = self._of_plan | {
            self.topics.now: self._now(time),
            self.topics.status: ONLINE.encode(),
        }
        changed = {topic: new for topic, new in wanted.items() if self._sent.get(topic) != new}
        self._sent = wanted
        return changed

    def receive(self, topic: str, payload: bytes, is_retained: bool) -> None:
        """Take a level or Home Assistant's birth message. A retained one is of unknown age."""
        if is_retained:
            self._retained.add(topic)
            return
        if not payload and topic in self._retained:
            self._retained.remove(topic)
            return
        text = payload.decode(errors="replace")
        if topic == self._birth:
            if text == ONLINE:
                self.send_all_again()
            return
        try:
            notes = report(self.folder, {self.topics.device(topic): text})
        except InputError as error:
            self._warn(topic, f"a message at {topic:.300} is ignored. {error}")
            return
        self._warned.pop(topic, None)
        for note in notes:
            logger.info("%s", note)

    def _read_plan(self) -> None:
        current = stamp(self.folder / PLAN_FILE)
        if current == self._stamp:
            return
        self._stamp = current
        try:
            plan = self._plan = read_plan(self.folder)
        except InputError as error:
            self._warn(self.topics.plan, f"{error} The last plan holds until it runs out.")
            return
        self._warned.pop(self.topics.plan, None)
        sensors = announcements(self.name, plan, self.prefix) if plan and self.prefix else {}
        self._of_plan = {topic: msgspec.json.encode(each) for topic, each in sensors.items()}
        self._of_plan[self.topics.plan] = msgspec.json.encode(plan) if plan else b""

    def _now(self, time: datetime) -> bytes:
        """Return the payload of `now`, which has the same keys whether or not a row is in force."""
        plan = self._plan
        row = plan.row_at(time) if plan else None
        head = {"format": FORMAT, "in_force": row is not None, "unit": plan.unit if plan else None}
        return msgspec.json.encode(head | (msgspec.structs.asdict(row) if row else _NO_ROW))

    def _warn(self, topic: str, text: str) -> None:
        """Warn once only, since a sensor that is stuck sends the same fault again and again."""
        if self._warned.get(topic) != text:
            logger.warning("%s", text)
            if len(self._warned) >= MOST_REMEMBERED:
                self._warned.clear()
            self._warned[topic] = text


def _name_in(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"{path.parent}: it holds no {AGENT_FILE}. Name an agent's folder.")
    name = read_toml(path).get("name")
    if problem := name_fault(name):
        raise InputError(f"{path}: `name` {problem}")
    return str(name)
