"""A live agent behind a tunnel, which accepts each connection and closes it if the ETC is down."""

import contextlib
import select
import socket
import socketserver
import sys
import threading

import pytest
from helpers import Started, cli, free_port, wait_for
from test_week import ON_THE_TESTS_CLOCK, START

from agents.account import read_rows

IMPATIENT = ON_THE_TESTS_CLOCK.replace(
    "from dadp.cli", "import agents.service.connection as c; c.GRACE_SECONDS = 1.0\nfrom dadp.cli"
)


class Forwarding(socketserver.BaseRequestHandler):
    def handle(self):
        with contextlib.suppress(OSError), socket.create_connection(self.server.etc) as far:
            other = {self.request: far, far: self.request}
            while data := (ready := select.select([*other], [], [])[0][0]).recv(65536):
                other[ready].sendall(data)


@pytest.mark.thorough
def test_once_its_card_has_worked_it_outlasts_an_outage_and_plans_alone(tmp_path):
    tunnel = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forwarding)
    tunnel.daemon_threads, tunnel.etc = True, ("127.0.0.1", free_port())
    threading.Thread(target=tunnel.serve_forever, daemon=True).start()
    etc, ash, clock, started = tmp_path / "etc", tmp_path / "ash", tmp_path / "clock", []

    def set_clock(seconds):
        clock.with_suffix(".new").write_text(str(START.timestamp() + seconds))
        clock.with_suffix(".new").replace(clock)

    def start(*args):
        command = [sys.executable, "-c", IMPATIENT, clock, *args]
        started.append(Started(command, tmp_path / f"said-{len(started)}.txt"))
        return started[-1]

    try:
        set_clock(-1800)
        start("keygen", etc, "--role=etc", "--pilot", f"--address=127.0.0.1:{tunnel.etc[1]}").ends()
        near = f"--address=127.0.0.1:{tunnel.server_address[1]}"
        cli("keygen", ash, "--role=la", "--pilot", near)
        cli("admit", etc, ash)
        (ash / "etc.card").write_bytes((etc / "public.card").read_bytes())
        (ash / "roster.json").write_bytes((etc / "roster.json").read_bytes())
        assert "wrong ETC key" in start("agent", ash).ends(1)

        operator = start("etc", etc)
        wait_for(lambda: "listening" in operator.said())
        agent = start("agent", ash)
        wait_for(
            lambda: (ash / "tariff.json").exists() and "0.07" in (ash / "tariff.json").read_text()
        )
        operator.kill()
        wait_for(lambda: "ETC unreachable" in agent.said())
        agent.kill()

        agent = start("agent", ash)
        set_clock(60)
        wait_for(lambda: read_rows(ash))  # after its wait for awards, which outlasts the grace
        assert (read_rows(ash)[0]["status"], agent.popen.poll()) == ("alone", None)
        start("etc", etc)
        wait_for(lambda: "joined" in agent.said())
        assert "wrong ETC key" not in agent.said()
    finally:
        for process in started:
            process.kill()
        tunnel.shutdown()
        tunnel.server_close()
