"""A scenario: the rules and everyone's private data. `dadp.importers` reads one from files.

assembly      the model, and checking its parts against each other
curve_checks  curves that are valid, but may not do what their author means
emitters      a cap on emissions that cannot work as meant
placing       its network, and where the agents stand on it
reactive      reactive demand that gives a load away, or ends early
idle_lines    lines that no trade can use
sides         who can buy or sell a carrier
groups        who is summed with whom, and whom the sums do not hide
strategies    those that a Python caller gives to its agents
synthetic     seeded random scenarios
"""

from deploy.scenario.assembly import Scenario
from protocol.aliases import import_on_use

__all__ = ["Scenario"]

import_on_use(__name__)
