"""`dadp mqtt` as a process, with a real Mosquitto."""

import json
import os
import tomllib
from datetime import UTC, datetime, timedelta

import pytest
from brokers import PASSWORD, USER, Mosquitto, agent_folder, certificate, write_plan
from helpers import DADP, Started, cli, initialised, save, wait_for
from street import street

from agents.house.measurements import read_reports

pytestmark = pytest.mark.thorough
DAY = timedelta(days=1)
STATUS, NOW = "dadp/ash/status", "dadp/ash/now"


@pytest.fixture
def broker(tmp_path, monkeypatch):
    monkeypatch.setenv("DADP_MQTT_PASSWORD", PASSWORD)
    broker = Mosquitto(tmp_path / "broker")
    yield broker
    broker.stop()


@pytest.fixture
def launch(tmp_path):
    started = []

    def launch(*args):
        started.append(Started([*DADP, *args], tmp_path / f"said-{len(started)}"))
        return started[-1]

    yield launch
    for each in started:
        each.kill()


@pytest.fixture
def folder(tmp_path):
    now = datetime.now(UTC)
    write_plan(agent_folder(tmp_path), now - DAY, now + DAY)
    return tmp_path


def levels(folder):
    return {name: each.value for name, each in read_reports(folder).levels.items()}


def announced(client):
    return [topic for topic, _, _ in client.heard if topic.endswith("/config")]


def test_the_plan_goes_out_levels_come_in_and_a_will_tells_of_its_end(broker, launch, folder):
    broker.start()
    client, root = broker.client(), "dadp/Haus Müller %2F %2B%23"
    client.publish(f"{root}/set/battery", "1", qos=1, retain=True).wait_for_publish()
    agent_folder(folder, "Haus Müller / +#")
    bridge = launch("mqtt", folder, "--broker", broker.url, "--user", USER)
    wait_for(lambda: client.last(f"{root}/status") == "online")
    late = broker.client()
    wait_for(lambda: late.last(f"{root}/plan") and late.last(f"{root}/now") and announced(late))
    assert json.loads(late.last(f"{root}/now"))["power"]["battery"] == 1
    client.publish(f"{root}/set/indoor_temp", b"\xffwarm")
    client.publish(f"{root}/set/car", "50%")
    assert wait_for(lambda: levels(folder)) == {"car": 20}
    assert bridge.said().count("is ignored") == 1
    client.publish("homeassistant/status", "online")
    wait_for(lambda: len(announced(client)) == 16)
    now = datetime.now(UTC)
    write_plan(folder, now - DAY, now + timedelta(seconds=0.5))
    wait_for(lambda: not json.loads(client.last(f"{root}/now"))["in_force"])
    bridge.kill()
    wait_for(lambda: client.last(f"{root}/status") == "offline")


def test_it_waits_for_the_broker_and_outlives_its_restarts(broker, launch, folder):
    bridge = launch("mqtt", folder, "--broker", broker.url, "--user", USER)
    wait_for(lambda: "cannot be reached" in bridge.said())
    broker.start()
    first = broker.client()
    wait_for(lambda: first.last(STATUS) == "online")
    broker.stop()
    broker.set_password("another")
    broker.start()
    wait_for(lambda: "refuses the user or password" in bridge.said())
    broker.stop()
    broker.set_password(PASSWORD)
    broker.start()
    client = broker.client()
    wait_for(lambda: client.last(STATUS) and client.last(NOW) and len(set(announced(client))) == 8)
    client.publish("dadp/ash/set/battery", "2.5")
    assert wait_for(lambda: levels(folder)) == {"battery": 2.5}
    bridge.popen.terminate()
    said = bridge.ends()
    assert said.count("keeps trying") == 3 and PASSWORD not in said
    wait_for(lambda: client.last(STATUS) == "offline")


def test_tls_with_a_password_from_a_file(broker, launch, folder, monkeypatch):
    broker.start()
    (folder / "password").write_text(f"{PASSWORD}\n", "utf-8")
    monkeypatch.setenv("DADP_MQTT_PASSWORD", "another")
    monkeypatch.setenv("DADP_MQTT_PASSWORD_FILE", str(folder / "password"))
    client, url = broker.client(), f"mqtts://localhost:{broker.tls_port}"
    launch("mqtt", folder, "--broker", url, "--user", USER, "--ca-file", broker.certificate)
    assert json.loads(wait_for(lambda: client.last(NOW)))["in_force"]


def test_a_wrong_password_or_certificate_gets_one_message(broker, folder):
    broker.start()

    def refusal(url, *options, password=PASSWORD):
        command = "mqtt", folder, "--broker", url, "--user", USER, *options
        done = cli(*command, status=2, env=os.environ | {"DADP_MQTT_PASSWORD": password})
        [said] = done.stderr.splitlines()
        assert password not in said
        return said

    assert "refuses the user or password" in refusal(broker.url, password="hush")
    other, port = certificate(folder / "other.pem"), broker.tls_port
    assert "certificate is refused" in refusal(f"mqtts://localhost:{port}", "--ca-file", other)
    assert "mismatch" in refusal(f"mqtts://127.0.0.1:{port}", "--ca-file", broker.certificate)


def test_a_port_of_the_other_kind_is_named(broker, launch, folder):
    broker.start()
    urls = f"mqtt://127.0.0.1:{broker.tls_port}", f"mqtts://localhost:{broker.port}"
    for bridge in [launch("mqtt", folder, "--broker", url, "--user", USER) for url in urls]:
        assert "has TLS" in wait_for(bridge.said)


def test_a_level_reaches_a_real_agent_and_its_plan_comes_back(broker, launch, tmp_path):
    """The market's first period is under way, its second is due, and a forecast is stale."""
    start = datetime.now(UTC) - timedelta(minutes=10)
    clock = {"start": f"{start:%Y-%m-%d %H:%M}", "timezone": "UTC", "gate_closure": 3600}
    run = initialised(street(live=True, **clock), tmp_path)
    broker.start()
    client, ash = broker.client(), run / "agents" / "ash"
    stale = [
        {"start": f"{start - 3 * DAY:%F}T{hour:02}:00:00Z", "value": 0.7} for hour in range(24)
    ]
    (ash / "load.json").write_text(json.dumps(stale))
    load = {"file": "load.json", "beyond": "repeat"}
    own = tomllib.loads((ash / "agent.toml").read_text())
    save(own | {"power": {"min": load, "max": load}}, ash / "agent.toml")
    launch("mqtt", ash, "--broker", broker.url, "--user", USER)
    wait_for(lambda: client.last(STATUS) == "online")
    assert not json.loads(client.last(NOW))["in_force"]
    client.publish("dadp/ash/set/car", "90%")
    wait_for(lambda: levels(ash))
    launch("etc", run / "etc")
    agents = launch("agent", *(run / "agents").iterdir())

    def awards():
        rows = json.loads(client.last("dadp/ash/plan") or '{"periods": []}')["periods"]
        return [row for row in rows if row["source"] == "award"]

    award = wait_for(awards)[0]
    assert (award["period"], award["power"]["demand"]) == (2, pytest.approx(0.7))
    assert agents.said().count("its last day repeats") == 1
    assert award["level"]["car"] > 21  # from the 3 kWh in its file, two hours would give it 17
    wait_for(lambda: json.loads(client.last(NOW))["period"] == 1)
