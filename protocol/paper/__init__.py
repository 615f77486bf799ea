"""What both sides of the paper's auction agree on.

messages    the signals, the bids and the awards
pricing     the marginal prices that a signal implies
"""

from protocol.aliases import import_on_use

import_on_use(__name__)
