"""Scenarios, their split into party folders, and running them on one machine."""

from dadp_io.host.imports import refuse_hidden

refuse_hidden("agents", "etc_server", "protocol")

from protocol.aliases import import_on_use  # noqa: E402

import_on_use(__name__)
