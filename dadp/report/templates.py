"""The one Jinja set-up, for the report, the live pages and the invoices."""

from pathlib import Path

import jinja2

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parents[1]),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)


def render(template: str, /, **values: object) -> str:
    """Fill a template, named by its path within `dadp`. All values are escaped as text."""
    return _TEMPLATES.get_template(template).render(values)
