"""What an agent is told of the market's rules when it says hello."""

from zoneinfo import ZoneInfo

from etc_server.sessions import Peer
from protocol.messages import Terms, Welcome
from protocol.terms import Rules


def welcome(rules: Rules, market: bytes, peer: Peer) -> Welcome | Terms:
    """The longer form goes only where it says something, and only to an agent that knows it."""
    public = {key: getattr(rules, key) for key in Welcome._fields[1:-1]}
    start = rules.start
    short = Welcome(market, **public, start=start.timestamp() if start else None)
    usual = rules.algorithm != "blind" and rules.currency == Rules.currency
    if not peer.speaks_version_2 or (usual and not start and peer.since == 1):
        return short
    zone = None
    if start:
        zone = start.tzinfo.key if isinstance(start.tzinfo, ZoneInfo) else start.strftime("%z")
    return Terms(short, rules.algorithm, rules.awards, zone, peer.since, rules.currency)
