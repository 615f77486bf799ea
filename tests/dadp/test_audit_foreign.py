"""An agent of someone else's making need keep no log. One of ours must."""

import pytest
from helpers import distinctive

import dadp

GIVEN = "agent.toml", "etc.card", "public.card", "secret.keys"


@pytest.mark.parametrize("kept", [(), ("state.jsonl",)])
def test_a_missing_log_is_a_violation_only_beside_an_account(tmp_path, kept):
    dadp.run(distinctive(), tmp_path)
    for path in (tmp_path / "agents/LA1").iterdir():
        if path.name not in (*GIVEN, *kept):
            path.unlink()
    audit = dadp.audit(tmp_path)
    about = {f.severity for f in audit.findings if f.check == "integrity" and f.observer == "LA1"}
    assert (audit.ok, about) == ((False, {"violation"}) if kept else (True, {"note"}))
