"""What passes between a clearing algorithm and `etc_server.paper.clearing`, round by round."""

from collections.abc import Generator
from typing import NamedTuple

from etc_server.paper.book import Announcement, Outcome, Replies
from protocol.terms import Carrier


class Query(NamedTuple):
    """An announcement, and the market price that it stands for."""

    price: float
    sent: Announcement


Queries = dict[Carrier, Query]
Answers = dict[Carrier, Replies]
Outcomes = dict[Carrier, Outcome]

Exchange = Generator[Queries, Answers, Outcomes]
"""An algorithm yields each round's announcements, is sent the replies, and returns the end."""
