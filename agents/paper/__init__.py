"""An agent's part in the paper's auction.

`subproblem` is its own optimisation, and `answering` the messages around that.
"""

from protocol.aliases import import_on_use

import_on_use(__name__)
