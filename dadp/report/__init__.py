"""Results for people: tables, charts and pages."""

from protocol.aliases import make_callable

make_callable(__name__)
