"""Who may tell whom what. The codec lets nothing else pass, in either direction."""

from typing import Any

from protocol import messages as m
from protocol.blind import messages as b
from protocol.keys import Party as Party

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
VERSIONS = dict.fromkeys((*_FROM_AGENT, *_TO_AGENT), 1)
"""For each kind, the version of the protocol that added it."""

_FROM_AGENT |= {
    "key": b.Key,
    "masked": b.Masked,
    "consent": b.Consent,
    "decline": b.Decline,
    "receipt": m.Receipt,
}
_TO_AGENT |= {
    "terms": m.Terms,
    "call": b.Call,
    "group": b.Group,
    "begin": b.Begin,
    "step": b.Step,
    "predict": b.Predict,
    "correct": b.Correct,
    "close": b.Close,
    "bind": b.Bind,
    "schedule": b.Schedule,
    "recall": m.Recall,
}
VERSIONS = dict.fromkeys((*_FROM_AGENT, *_TO_AGENT), 2) | VERSIONS

_TO_AGENT |= {"charter": m.Charter, "lost": m.Lost, "outlook": b.Outlook, "cause": b.Cause}
_FROM_AGENT |= {"leave": m.Leave}
VERSIONS = dict.fromkeys((*_FROM_AGENT, *_TO_AGENT), 3) | VERSIONS

_TO_AGENT |= {"bylaws": m.Bylaws, "tariff": m.Tariff, "retail_schedule": b.RetailSchedule}
_TO_AGENT |= {"checked_call": b.CheckedCall, "endorsements": b.Endorsements}
_FROM_AGENT |= {"untimely": m.Untimely, "endorsement": b.Endorsement}
VERSIONS = dict.fromkeys((*_FROM_AGENT, *_TO_AGENT), 4) | VERSIONS

FLOW: dict[Route, dict[str, Any]] = {
    ("la", "etc"): _FROM_AGENT,
    ("esp", "etc"): _FROM_AGENT,
    ("etc", "la"): _TO_AGENT | {"line": m.DemandLine},
    ("etc", "esp"): _TO_AGENT | {"line": m.SupplyLine},
}
"""Each route's kinds of message, whose fields are exactly those of their classes. `line` is the
form of a signal's lines. No route joins two agents."""

KINDS = (*_FROM_AGENT, *_TO_AGENT)
