"""What both sides agree on: terms, messages, keys, the channel and the message log."""

from protocol.aliases import import_on_use

import_on_use(__name__)
