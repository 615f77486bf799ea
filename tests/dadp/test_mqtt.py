"""What `dadp mqtt` publishes and takes, and its options, without a broker."""

import json
import re
import sys
from datetime import UTC, datetime, timedelta

import jinja2
import pytest
from brokers import agent_folder, write_plan

from agents.house.measurements import read_reports
from dadp.cli import main
from dadp.mqtt.bridge import Bridge

HOURS = [datetime(2026, 5, 4, hour, tzinfo=UTC) for hour in range(3)]
NOW = "dadp/ash/now"


@pytest.fixture
def bridge(tmp_path):
    write_plan(agent_folder(tmp_path), *HOURS)
    return Bridge(tmp_path, "homeassistant")


def configs(sent):
    return {topic: json.loads(each) for topic, each in sent.items() if topic.endswith("/config")}


def test_now_moves_on_at_each_rows_end_and_then_says_that_none_is_in_force(bridge):
    sent = bridge.due(HOURS[0])
    assert json.loads(sent["dadp/ash/plan"]) == json.loads(
        (bridge.folder / "plan.json").read_text()
    )
    assert bridge.due(HOURS[1] - timedelta(microseconds=1)) == {}
    first, second, none = (json.loads(each[NOW]) for each in (sent, *map(bridge.due, HOURS[1:])))
    assert [each["power"].get("battery") for each in (first, second, none)] == [1, 2, None]
    assert (first["in_force"], none["in_force"], none["source"]) == (True, False, "none")
    assert first.keys() == none.keys()


def test_a_damaged_plan_leaves_the_last_and_a_deleted_one_leaves_none(bridge, caplog):
    bridge.due(HOURS[0])
    (bridge.folder / "plan.json").write_text("{")
    assert bridge.due(HOURS[0]) == bridge.due(HOURS[0]) == {}
    assert len(caplog.records) == 1
    (bridge.folder / "plan.json").unlink()
    sent = bridge.due(HOURS[0])
    assert sent["dadp/ash/plan"] == b"" and not json.loads(sent[NOW])["in_force"]


def test_each_sensors_template_gives_its_state(bridge):
    sent = bridge.due(HOURS[0])

    def states(now):
        environment = jinja2.Environment(undefined=jinja2.StrictUndefined)
        return {
            each["name"]: (
                environment.from_string(each["value_template"]).render(value_json=json.loads(now)),
                each.get("unit_of_measurement"),
            )
            for each in configs(sent).values()
        }

    assert states(sent[NOW]) == {
        "Market price": ("0.2", "EUR/kWh"),
        "Price with fee": ("0.25", "EUR/kWh"),
        "Source": ("award", None),
        "Planned battery power": ("1.0", "kW"),
        "Planned net power": ("-1.5", "kW"),
        "Planned battery level": ("4.0", "kWh"),
        "Planned indoor temperature": ("21.0", "°C"),
        "Planned battery mode": ("charge", None),
    }
    assert {state for state, _ in states(bridge.due(HOURS[2])[NOW]).values()} == {"None", "none"}


def test_names_stay_text_and_never_share_a_topic_or_an_id(tmp_path):
    names = ["a/b", "a+b", "a#b", "a b", "a_b", "a%2Fb", "A b", "Müller", "Möller", "家", "\ufffe"]
    names += ["x" * 199 + end for end in "12"]
    write_plan(tmp_path, *HOURS)
    levels, ids = [], []
    for name in names:
        sent = Bridge(agent_folder(tmp_path, name), "homeassistant").due(HOURS[0])
        levels += [topic.split("/")[1] for topic in sent if re.fullmatch("dadp/[^/+#]+/now", topic)]
        for topic, config in configs(sent).items():
            assert topic == f"homeassistant/sensor/{config['unique_id']}/config"
            assert re.fullmatch("[a-zA-Z0-9_-]+", config["unique_id"])
            assert config["device"]["name"] == name
            ids.append(config["unique_id"])
    assert levels[:4] == ["a%2Fb", "a%2Bb", "a%23b", "a b"] and "Müller" in levels
    assert (len(set(levels)), len(set(ids))) == (len(names), 8 * len(names))


@pytest.mark.parametrize(
    ("device", "payload"),
    [("battery", each) for each in (b"unavailable", b"\xff\n", b"nan", b"54", b"{}", b"9" * 9999)]
    + [("..", b"1"), ("indoor_temp", b"away"), ("battery", b""), ("x/battery", b"1")],
    ids=lambda each: repr(each)[:20],
)
def test_a_bad_payload_gets_one_warning_and_changes_nothing(bridge, caplog, device, payload):
    bridge.receive("dadp/ash/set/battery", b"50%", False)
    for _ in range(2):
        bridge.receive(f"dadp/ash/set/{device}", payload, False)
    assert {k: each.value for k, each in read_reports(bridge.folder).levels.items()} == {
        "battery": 3
    }
    [record] = caplog.records
    assert record.levelname == "WARNING" and len(record.getMessage()) < 300


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--broker", "mqtt://me:hush@127.0.0.1"], "no user or password"),
        (["--broker", "mqtt://127.0.0.1:hush"], "no such address"),
        (["--broker", "http://127.0.0.1"], "no such address"),
        (["--broker", "mqtt://127.0.0.1:1", "--password", "hush"], "DADP_MQTT_PASSWORD_FILE"),
        (["--broker", "mqtt://127.0.0.1:1", "--ca-file", "ca.pem"], "mqtts://"),
        (["--broker", "mqtts://127.0.0.1:1", "--ca-file", "ca.pem"], "Check --ca-file"),
        (["--broker", "mqtts://127.0.0.1:1", "--ca-file", __file__], "no certificate"),
        (["--broker", "mqtt://127.0.0.1:1", "--discovery-prefix", "#"], "without + or #"),
        (["--broker", "mqtt://127.0.0.1:1"], 'pip install ".[mqtt]"'),
    ],
)
def test_a_wrong_option_or_a_missing_extra_gets_one_message(
    bridge, capsys, monkeypatch, options, words
):
    monkeypatch.delitem(sys.modules, "dadp.mqtt.link", raising=False)
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    assert main(["mqtt", str(bridge.folder), "--quiet", *options]) == 2
    [said] = capsys.readouterr().err.splitlines()
    assert words in said and "hush" not in said
