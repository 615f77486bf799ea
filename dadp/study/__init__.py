"""The paper's section V on any scenario: the mechanisms to compare with, and the report."""

from protocol.aliases import import_on_use

import_on_use(__name__)
