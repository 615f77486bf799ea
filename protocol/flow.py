"""Who may tell whom what. The codec lets nothing else pass, in either direction."""

from typing import Any, Literal

from protocol import messages as m
from protocol.terms import Role

Party = Role | Literal["etc"]
Route = tuple[Party, Party]
"""Sender and receiver."""

_FROM_AGENT: dict[str, Any] = {"hello": m.Hello, "entry": m.Entry, "bid": m.Bid, "bye": m.Bye}
_TO_AGENT: dict[str, Any] = {
    "welcome": m.Welcome,
    "probe": m.Probe,
    "open": m.Open,
    "signal": m.Signal,
    "award": m.Award,
    "bulletin": m.Bulletin,
    "refusal": m.Refusal,
    "finish": m.Finish,
}

FLOW: dict[Route, dict[str, Any]] = {
    ("la", "etc"): _FROM_AGENT,
    ("esp", "etc"): _FROM_AGENT,
    ("etc", "la"): _TO_AGENT | {"line": m.DemandLine},
    ("etc", "esp"): _TO_AGENT | {"line": m.SupplyLine},
}
"""Each route's kinds of message, whose fields are exactly those of their classes. `line` is the
form of a signal's lines. No route joins two agents."""

KINDS = (*_FROM_AGENT, *_TO_AGENT)
