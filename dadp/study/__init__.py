"""Studies that need everyone's data, among them the paper's section V on any scenario.

compare      the mechanisms side by side, and what a horizon gains and lines' limits cost
experiments  varying the number of agents
misreporting what one agent gains by other curves, or by withholding
allocation   what a mechanism decides in one period, and what that is worth
optimum      one period's optimum, solved centrally
games        Kelly's mechanism and the pool
vcg          the Vickrey-Clarke-Groves mechanism
planner      an auction's optimum over its horizon and network, solved centrally
myopic       the same market, cleared period by period
community    each member's cost in a local market, and alone with the `retailer`
retailer     who stands for the grid outside a local market
adequacy     warnings of demand that cannot be met, for `dadp check`
"""

from protocol.aliases import import_on_use

import_on_use(__name__)
