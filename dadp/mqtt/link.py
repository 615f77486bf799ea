"""A bridge's connection to its broker, which is made again whenever it is lost."""

import logging
import select
import ssl
import time
from datetime import UTC, datetime
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from dadp.mqtt.bridge import Bridge
from dadp.mqtt.broker import HOW_TO_LOG_IN, Broker
from dadp.mqtt.discovery import identifier
from dadp.mqtt.topics import OFFLINE
from dadp_io.errors import InputError
from dadp_io.host.shutdown import Shutdown

logger = logging.getLogger(__name__)

KEEPALIVE_SECONDS = 30
"""After 1.5 times as long a silence, the broker publishes the last will."""
TICK_SECONDS = 0.25
"""How often the plan and the clock are looked at."""
FIRST_PAUSE, LONGEST_PAUSE = 0.5, 10.0
"""Seconds between two attempts to connect."""
LEAVING_SECONDS = 1.5
AT_LEAST_ONCE = 1
_BAD_LOGIN = "Bad user name or password", "Not authorized"
_NOT_YET_VALID = 9
"""OpenSSL's code for a certificate, which a clock that has not been set yet causes too."""


class Outage(Exception):
    """There is no connection. `is_setting` says that waiting is unlikely to mend it."""

    def __init__(self, text: str, is_setting: bool = False) -> None:
        super().__init__(text)
        self.is_setting = is_setting


class Link:
    """A link keeps a bridge connected to its broker."""

    def __init__(self, broker: Broker, bridge: Bridge, shutdown: Shutdown) -> None:
        self.broker, self.bridge, self.shutdown = broker, bridge, shutdown
        self._has_worked = False
        self._answer: ReasonCode | None = None
        """The broker's, to the present attempt."""
        self._pause = FIRST_PAUSE
        self._told: set[bool] = set()
        """The kinds of `Outage` that it has warned of since it was last connected."""

    def run(self) -> None:
        """Serve until asked to stop. A wrong setting ends it, unless that has worked before."""
        while True:
            try:
                self._serve(self._connect())
                return
            except Outage as outage:
                if outage.is_setting and not self._has_worked:
                    raise InputError(f"{self.broker}: {outage}") from None
                if outage.is_setting not in self._told:
                    self._told.add(outage.is_setting)
                    logger.warning("%s: %s It keeps trying.", self.broker, outage)
            if self._is_stopped(self._pause):
                return
            self._pause = min(2 * self._pause, LONGEST_PAUSE)

    def _is_stopped(self, within: float = 0.0) -> bool:
        return bool(select.select(self.shutdown.descriptors, [], [], within)[0])

    def _connect(self) -> Client:
        """Each attempt has a client of its own, so that nothing stale is left to be sent."""
        broker, self._answer = self.broker, None
        # With a fixed ID the broker ends a dead connection now, and sends no late will for it.
        client = Client(CallbackAPIVersion.VERSION2, f"dadp_{identifier(self.bridge.name)}")
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_subscribe = self._on_subscribe
        client.will_set(self.bridge.topics.status, OFFLINE, AT_LEAST_ONCE, retain=True)
        if broker.user:
            client.username_pw_set(broker.user, broker.password)  # type: ignore[arg-type]
        if broker.tls:
            client.tls_set_context(broker.tls)
        try:
            client.connect(broker.host, broker.port, KEEPALIVE_SECONDS)
        except ssl.SSLCertVerificationError as error:
            raise Outage(
                f"its certificate is refused ({error.verify_message.rstrip('.')}). Give --ca-file "
                "the CA that signed it, and --broker the host that it names.",
                is_setting=error.verify_code != _NOT_YET_VALID,
            ) from None
        except (ssl.SSLError, ConnectionResetError):
            raise Outage("no TLS connection comes about. Check that this port has TLS.") from None
        except OSError as error:
            cause = error.strerror or error
            raise Outage(f"the broker cannot be reached ({cause}). Check that it runs.") from None
        return client

    def _serve(self, client: Client) -> None:
        while not self._is_stopped():
            if not _works(client):
                raise self._outage()
            if client.is_connected():
                for topic, payload in self.bridge.due(datetime.now(UTC)).items():
                    client.publish(topic, payload, AT_LEAST_ONCE, retain=True)
        if client.is_connected():
            self._leave(client)

    def _outage(self) -> Outage:
        if self._answer is None:
            return Outage("it does not answer as a broker. Check the port, and whether it has TLS.")
        if not self._answer.is_failure:
            return Outage("the connection is lost.")
        if str(self._answer) in _BAD_LOGIN:
            return Outage(f"the broker refuses the user or password. {HOW_TO_LOG_IN}", True)
        return Outage(f"the broker refuses the connection ({self._answer}).")

    def _leave(self, client: Client) -> None:
        """A farewell cancels the last will, so it is said only once `offline` has arrived."""
        sent = client.publish(self.bridge.topics.status, OFFLINE, AT_LEAST_ONCE, retain=True)
        deadline = time.monotonic() + LEAVING_SECONDS
        while sent.rc == MQTTErrorCode.MQTT_ERR_SUCCESS and time.monotonic() < deadline:
            if not _works(client):
                return
            if sent.is_published():
                client.disconnect()
                return

    def _on_connect(self, client: Client, _: Any, __: Any, answer: ReasonCode, ___: Any) -> None:
        self._answer = answer
        if not answer.is_failure:
            self._has_worked, self._pause, self._told = True, FIRST_PAUSE, set()
            client.subscribe([(topic, AT_LEAST_ONCE) for topic in self.bridge.subscriptions])
            self.bridge.send_all_again()
            logger.info("%s: connected, and publishing %s", self.broker, self.bridge.topics.now)

    def _on_subscribe(
        self, _: Client, __: Any, ___: int, answers: list[ReasonCode], *rest: Any
    ) -> None:
        for topic, answer in zip(self.bridge.subscriptions, answers, strict=False):
            if answer.is_failure:
                logger.warning("%s: it may not read %s. Allow that there.", self.broker, topic)

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        self.bridge.receive(message.topic, bytes(message.payload), message.retain)


def _works(client: Client) -> bool:
    """Send and receive for up to a tick, and say whether the connection still stands."""
    try:
        return client.loop(TICK_SECONDS) == MQTTErrorCode.MQTT_ERR_SUCCESS
    except OSError:
        return False
