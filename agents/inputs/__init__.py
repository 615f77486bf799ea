"""Reading a participant's own data.

entry        its entry in a scenario or in its own file
config       the whole of its own file
price_units  warnings of prices that seem to have been left per MWh
source       its file and its series, read again whenever they have changed
"""

from protocol.aliases import import_on_use

import_on_use(__name__)
