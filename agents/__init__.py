"""What runs on a participant's machine: the only package that holds curves and buildings."""

from dadp_io.host.imports import refuse_hidden

refuse_hidden("protocol")

from protocol.aliases import import_on_use  # noqa: E402

import_on_use(__name__)
