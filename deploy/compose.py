"""A Compose file for a run folder: containers for each party and its page, with only its folder."""

import json
import re
from pathlib import Path

from dadp_io.host.system import user_and_group
from deploy.folders import COMPOSE_FILE, ETC_FOLDER
from protocol.keys import CARD_FILE, KEYS_FILE

_IMAGE_USER = "65532:65532"
"""The Dockerfile's own. It serves where the host's files have no numbered owner."""
_SERVICE = """\
  {service}:
    <<: *party
    command: [{command}, /party, --stay]
    volumes:
      - {{type: bind, source: {source}, target: /party}}
"""
_PAGE = """\
  {service}-page:
    <<: *party
    command: [serve, /party, --listen, "*:7480"]
    networks: [pages]
    ports: ["127.0.0.1:{port}:7480"]
    volumes:
      - {{type: bind, source: {source}, target: /party, read_only: true}}
      # The public card covers the secret keys, which a page must not read.
      - {{type: bind, source: {card}, target: /party/{keys}, read_only: true}}
"""
_ON_REQUEST = "    profiles: [agent-pages]\n"
_HEAD = """\
# Build the image first, in dadp's source folder: docker build -f deploy/Dockerfile -t dadp .
x-party: &party
  image: dadp
  pull_policy: never
  user: "{user}"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Only this policy brings a container back with the daemon. It would also restart one that has
  # finished, so the parties stay until they are stopped.
  restart: unless-stopped

networks:
  default:
    internal: true
  # An internal network can publish no port. On this one, no page reaches another.
  pages:
    driver_opts: {{com.docker.network.bridge.enable_icc: "false"}}

services:
"""


def write_compose(out: Path, agents: list[Path]) -> Path:
    """Write the Compose file for the ETC, these agents and their pages, and return its path."""
    text = _HEAD.format(user=user_and_group() or _IMAGE_USER)
    text += _SERVICE.format(service="etc", command="etc", source=f"./{ETC_FOLDER}")
    text += _page("etc", "7480", f"./{ETC_FOLDER}")
    for number, file in enumerate(agents, 1):
        label = re.sub(r"[^a-z0-9]+", "-", file.parent.name.lower())[:40].strip("-")
        folder = f"./{file.parent.relative_to(out).as_posix()}"
        service = f"agent{number}-{label}".strip("-")
        text += _SERVICE.format(service=service, command="agent", source=json.dumps(folder))
        text += _page(service, "", folder) + _ON_REQUEST
    (out / COMPOSE_FILE).write_bytes(text.encode())
    return out / COMPOSE_FILE


def _page(service: str, port: str, folder: str) -> str:
    source, card = json.dumps(folder), json.dumps(f"{folder}/{CARD_FILE}")
    return _PAGE.format(service=service, port=port, source=source, card=card, keys=KEYS_FILE)
