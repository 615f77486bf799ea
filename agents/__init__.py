"""What runs on a participant's machine: the only package that holds curves and buildings.

bidder       an agent's side of the protocol, as a state machine
timekeeper   its files and its account, kept up with the clock
guards       the terms on which it trades
fallback     periods without an award, and `missed` for the latest of them
gauges       measurements, against those that it has taken up
cautions     warnings of its data, its speed and its clock
participant  its private data, with `curves`, `building` and `custom` code
inputs/      reading that data
devices/     its devices, as one quadratic programme
paper/       its part in the paper's auction
blind/       its part in a blind auction
alone/       its own plan at the retailer's tariff
strategy/    bidding otherwise than its devices would
account/     its awards, statement and bills
house/       the files that pass between it and its devices
service/     its process, folder and socket
"""

from dadp_io.host.imports import refuse_hidden

refuse_hidden("protocol")

from protocol.aliases import import_on_use  # noqa: E402

import_on_use(__name__)
