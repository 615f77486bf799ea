"""The market's settings, as users write them in TOML.

rules          the market's rules
lines          `[[line]]`
feeder         `voltage`, `[[zone]]` and `ratings`
reactive       the series of `voltage.reactive`
retailer       `retailer`
price_units    warnings of prices that seem to be in the wrong unit
names          what an agent, a node or a zone may be called
address        `HOST:PORT`
"""

from protocol.aliases import import_on_use

import_on_use(__name__)
