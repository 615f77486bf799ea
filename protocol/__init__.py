"""What both sides agree on: terms, messages, keys, the channel and the message log."""

import protocol.aliases  # noqa: F401
