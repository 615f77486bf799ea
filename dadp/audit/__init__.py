"""The privacy audit: what the logs show that each party could have learned.

`dadp.audit(...)` calls the function `dadp.api.audit`.
"""

from protocol.aliases import make_callable

make_callable(__name__)
