"""What both sides of the paper's auction agree on: its messages, and the prices that they imply."""

from protocol.aliases import import_on_use

import_on_use(__name__)
