"""The topics of one agent."""

from urllib.parse import quote, unquote

ONLINE, OFFLINE = "online", "offline"
_RESERVED = "/+#%"


class Topics:
    """These are the MQTT topics of one agent, all under `dadp/NAME`."""

    def __init__(self, name: str) -> None:
        root = f"dadp/{_level(name)}"
        self.plan, self.now, self.status = f"{root}/plan", f"{root}/now", f"{root}/status"
        self.measurements = f"{root}/set/#"
        """Deeper topics name no device, and are heard so that they get a warning."""

    @staticmethod
    def device(topic: str) -> str:
        """Return the device that a topic of `measurements` names."""
        return unquote("/".join(topic.split("/")[3:]))


def _level(name: str) -> str:
    """Return a name as one level of a topic, with what MQTT forbids escaped as in a URL."""
    return "".join(
        quote(letter, safe="") if letter in _RESERVED or not letter.isprintable() else letter
        for letter in name
    )
