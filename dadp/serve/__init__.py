"""`dadp serve`: a page, metrics and a health check, made by only reading a party's folder.

web         the HTTP server and its routes
hosts       where it listens, and under which names it answers
watch       looks at a party's folder, and makes a view of it
view        what is known of a party at one moment
files       reads a file only when it has changed, and from its end
state_tail  the end of an agent's state file and of its log
page        a view as HTML
etc_page    what the ETC's page says
agent_page  what an agent's page says
house       the top of a household's page
parts       what both pages are made of
metrics     a view in Prometheus's format
feeds       an agent's prices as a tariff for evcc
"""

from protocol.aliases import import_on_use

import_on_use(__name__)
