"""Scenarios, their split into party folders, and running them on one machine."""

import protocol.aliases  # noqa: F401
