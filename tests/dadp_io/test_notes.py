"""Notes and faults are text to a program that wants text, and carry a code besides."""

import copy
import json
import pickle

import pytest

from dadp_io.errors import InputError
from dadp_io.fields import Fields
from dadp_io.keys import Key, read_values
from dadp_io.notes import Note, warning


def test_a_note_is_its_text():
    notes = [Note("read", "a column is read"), warning("unused", "a column is not").at("a.csv")]
    assert json.loads(json.dumps(notes)) == ["a column is read", "warning: a.csv: a column is not"]
    for copied in pickle.loads(pickle.dumps(notes)), copy.deepcopy(notes):
        assert copied == notes
        assert [(note.code, note.is_warning, note.text) for note in copied] == [
            ("read", False, "a column is read"),
            ("unused", True, "a.csv: a column is not"),
        ]


def test_declared_keys_give_their_values_and_defaults():
    keys = {
        "share": Key("", "a share", 0, 1, default=0.5),
        "count": Key("", "a count", 1, 9, kind="whole"),
        "label": Key("", "a label", kind="text", default=None),
        "net": Key("", "a flag", kind="flag", default=False),
        "stamps": Key("", "a choice", choices=("start", "end"), default="start"),
    }
    fields = Fields({"count": 3.0, "net": True, "stamps": " End"}, "t.toml")
    values = read_values(keys, fields)
    assert values == {"share": 0.5, "count": 3, "label": None, "net": True, "stamps": "end"}
    assert not fields.faults

    fields = Fields({"share": 2, "label": 1, "net": "yes", "stamp": "end"}, "t.toml")
    read_values(keys, fields)
    assert fields.has_fault("share") and not fields.has_fault("stamps")
    with pytest.raises(InputError) as raised:
        fields.check()
    error = pickle.loads(pickle.dumps(raised.value))
    assert str(error) == "\n".join(error.faults)
    assert error.faults[1] == "t.toml: `share` is 2. It must be at most 1."
    assert [(fault.key, fault.code) for fault in error.faults] == [
        ("stamp", "unknown-key"),
        ("share", "invalid"),
        ("count", "missing-key"),
        ("label", "invalid"),
        ("net", "invalid"),
    ]
