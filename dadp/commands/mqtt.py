"""`dadp mqtt`."""

from argparse import Namespace

from agents.inputs.config import AGENT_FILE
from dadp.mqtt.bridge import Bridge
from dadp.mqtt.broker import HOW_TO_LOG_IN, read_broker
from dadp_io.errors import InputError
from dadp_io.host.shutdown import Shutdown


def mqtt(args: Namespace) -> int:
    """Keep an agent's plan at a broker, and hand it the levels that arrive there."""
    if args.password is not None:
        raise InputError(f"others can read a password on the command line. {HOW_TO_LOG_IN}")
    prefix = args.discovery_prefix.rstrip("/")
    if not prefix.isprintable() or "+" in prefix or "#" in prefix:
        raise InputError("--discovery-prefix must be a topic without + or #. Correct it.")
    broker = read_broker(args.broker, args.user, args.ca_file)
    folder = args.folder.parent if args.folder.name == AGENT_FILE else args.folder
    bridge = Bridge(folder, prefix)
    try:
        from dadp.mqtt.link import Link
    except ImportError:
        raise InputError(
            'MQTT needs paho-mqtt 2. In dadp\'s folder, run: pip install ".[mqtt]"'
        ) from None
    Link(broker, bridge, Shutdown(args.lifeline)).run()
    return 0
