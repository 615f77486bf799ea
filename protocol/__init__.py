"""What both sides agree on: terms, messages, keys, the channel and the message log.

terms, grid, money         the market's vocabulary and rules, its network, and amounts
retailer, timetable        the retailer's tariff, and when periods begin and gates close
settings/                  those rules, as users write them
messages, flow             the messages that both markets share, and who may send which
paper/, blind/             each market's own messages and arithmetic
codec, shapes              messages as bytes
transcript                 the hash of what a group is told, by which agents check the operator
keys, channel              identities, and the encrypted connection
log, records               writing the message log, and reading it
recording, repeats         its short forms of masked frames and of repeated messages
retention                  keeping it within its size
results, bills, status     what a market, an agent and a service write for others to read
aliases                    the dotted names of earlier releases
"""

from protocol.aliases import import_on_use

import_on_use(__name__)
