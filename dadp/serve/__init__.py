"""`dadp serve`: a page, metrics and a health check, made by only reading a party's folder."""

from protocol.aliases import import_on_use

import_on_use(__name__)
