"""A real Mosquitto on loopback, a client that listens to it, and an agent's folder with a plan."""

import getpass
import os
import shutil
import subprocess
from datetime import UTC, datetime, timedelta

import msgspec
import pytest
import tomli_w
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from helpers import Started, free_port, wait_for
from street import house

from agents.house.plan_file import HousePlan, PlanRow
from dadp_io.host.files import replacing

USER, PASSWORD = "house", "s3crét word"


def agent_folder(folder, name="ash"):
    (folder / "agent.toml").write_text(tomli_w.dumps(house(name, 8) | {"role": "la"}), "utf-8")
    return folder


def write_plan(folder, *edges, unit="kWh"):
    """A row between each two edges. The battery draws as many kW as the row's number."""
    rows = [
        PlanRow(
            *(k, edges[k - 1], edges[k], "award", 0.2),
            power={"net": -1.5, "battery": float(k)},
            level={"battery": 4.0, "indoor_temp": 21.0},
            mode={"battery": "charge"},
            kwh_price=0.25,
        )
        for k in range(1, len(edges))
    ]
    plan = HousePlan(unit=unit, currency="EUR", periods=tuple(rows))
    with replacing(folder / "plan.json") as file:
        file.write(msgspec.json.encode(plan).decode())


def certificate(path):
    """A self-signed one for `localhost`, with its key in the same file."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string(f"CN={path.stem}")
    signed = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=1))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    path.write_bytes(signed.public_bytes(pem) + secret)
    return path


class Mosquitto:
    """It wants a password, has a plain port and one with TLS, and keeps nothing on disk."""

    def __init__(self, folder):
        self.program = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
        if not self.program:
            pytest.skip("mosquitto is not installed")
        self.paho = pytest.importorskip("paho.mqtt.client")
        folder.mkdir()
        self.folder, self.process, self.clients = folder, None, []
        self.port, self.certificate = free_port(), certificate(folder / "broker.pem")
        self.tls_port = wait_for(lambda: (port := free_port()) != self.port and port)
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.set_password(PASSWORD)
        (folder / "conf").write_text(
            f"user {getpass.getuser()}\npassword_file {folder / 'users'}\n"
            f"listener {self.port} 127.0.0.1\nlistener {self.tls_port} 127.0.0.1\n"
            f"certfile {self.certificate}\nkeyfile {self.certificate}\n"
        )

    def set_password(self, password):
        (self.folder / "users").unlink(missing_ok=True)
        command = ["mosquitto_passwd", "-b", "-c", self.folder / "users", USER, password]
        subprocess.run(command, check=True, capture_output=True)

    def start(self):
        self.process = Started([self.program, "-c", self.folder / "conf"], self.folder / "log")
        wait_for(lambda: " running" in self.process.said())

    def stop(self):
        for client in self.clients:
            client.disconnect()
        if self.process:
            self.process.kill()
        self.clients = []

    def client(self):
        """Its `heard` lists each message as topic, text and whether it was a retained one."""
        client = self.paho.Client(self.paho.CallbackAPIVersion.VERSION2)
        heard, subscribed = [], []
        client.heard = heard
        client.last = lambda topic: next((m[1] for m in heard[::-1] if m[0] == topic), None)
        client.on_message = lambda _, __, m: heard.append(
            (m.topic, m.payload.decode(errors="replace"), m.retain)
        )
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.username_pw_set(USER, PASSWORD)
        client.connect("127.0.0.1", self.port)
        client.subscribe("#")
        client.loop_start()
        self.clients.append(client)
        wait_for(lambda: subscribed)
        return client
