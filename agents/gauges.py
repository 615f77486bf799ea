"""An agent's measurements: those that have come in, against those that its account has taken up."""

from agents.account import Account
from agents.devices.measured import Sighting
from agents.devices.programme import Setting
from agents.house.sightings import Inbox, as_seen, sightings
from agents.participant import Participant


class Gauges:
    """Joins the reports in an agent's inbox with those that its account has taken up."""

    def __init__(self, account: Account) -> None:
        self.account, self.inbox = account, Inbox()

    def untaken(
        self, own: Participant, setting: Setting, live: bool
    ) -> tuple[Participant, dict[str, Sighting]]:
        """Return the participant as all measurements show it, and those that are new."""
        reports = self.inbox.fresh()
        reported = sightings(reports, own, setting, self.account.through, live)
        new = self.account.untaken(own, reported)
        return as_seen(own, self.account.taken | new, reports, setting, self.account.through), new

    def as_seen(self, own: Participant, setting: Setting) -> Participant:
        """Return the participant as the measurements that have been taken up show it."""
        return as_seen(own, self.account.taken, self.inbox.reports, setting, self.account.through)
