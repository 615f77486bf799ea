"""What runs on a participant's machine: the only package that holds curves and buildings."""

import protocol.aliases  # noqa: F401
