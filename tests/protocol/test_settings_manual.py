"""The manual's tables of the rules, lines, voltage band and zones say what the code declares."""

import dataclasses
import re

import pytest
from helpers import ROOT

from protocol.settings.feeder import VOLTAGE_KEYS, ZONE_KEYS
from protocol.settings.lines import LINE_KEYS
from protocol.settings.retailer import RETAILER_KEYS
from protocol.settings.rules import RULE_KEYS


def default_in_words(key):
    if key.otherwise:
        return key.otherwise
    if key.default is dataclasses.MISSING:
        return "required"
    if key.default in (None, ()):
        return "none"
    if isinstance(key.default, str):
        return f"`{key.default}`"
    return f"{key.default:g}".replace("e-0", "e-")


def row(name, key):
    return f"| `{name}` | {key.unit} | {default_in_words(key)} | {key.meaning} |".replace("  ", " ")


@pytest.mark.parametrize(
    ("page", "heading", "keys"),
    [
        ("scenarios", "Rule", RULE_KEYS),
        ("grid", "Key of a `[[line]]`", LINE_KEYS),
        ("community", "Key of `retailer`", RETAILER_KEYS),
        ("grid", "Key of `voltage`", VOLTAGE_KEYS),
        ("grid", "Key of a `[[zone]]`", ZONE_KEYS),
    ],
)
def test_the_manual_has_every_key_as_it_is_declared(page, heading, keys):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    table = text.split(f"| {heading} | Unit | Default | Meaning |\n")[1].split("\n\n")[0]
    without_links = re.sub(r"\[([^]]+)\]\([^)]+\)", r"\1", table)
    assert sorted(without_links.splitlines()[1:]) == sorted(row(*each) for each in keys.items())
