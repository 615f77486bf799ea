"""The yardstick for a round: a bare CURVE echo, with no roster, codec, log or signature.

Run as a module, it is one worker process of echoing clients.
"""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import zmq

from protocol.channel import new_context

PAYLOAD = bytes(200)
"""About the size of a signal."""


def echo_round_seconds(clients: int, workers: int, rounds: int) -> float:
    """Return the mean time in which each client is sent a message and all have answered."""
    with ThreadPoolExecutor(1) as apart:  # how a thread is scheduled ends with it
        return apart.submit(_echo, clients, workers, rounds).result()


def _echo(clients: int, workers: int, rounds: int) -> float:
    if workers < clients:
        from deploy.launcher import work_in_batches

        work_in_batches(0)  # as in a market. The threads and processes that follow inherit it
    with new_context() as context, context.socket(zmq.ROUTER) as router:
        public, router.curve_secretkey = zmq.curve_keypair()
        router.curve_server, router.backlog, router.rcvtimeo = True, 4096, 60_000
        port = router.bind_to_random_port("tcp://127.0.0.1")
        shares = [len(range(worker, clients, workers)) for worker in range(workers)]
        command = [sys.executable, "-P", "-m", __name__, str(port), public.hex()]
        children = [subprocess.Popen([*command, str(share)]) for share in shares]
        try:
            links = [router.recv_multipart()[0] for _ in range(clients)]
            marks = []
            for _ in range(rounds + 3):
                for link in links:
                    router.send_multipart([link, PAYLOAD])
                for _ in links:
                    router.recv_multipart()
                marks.append(time.perf_counter())
            return (marks[-1] - marks[2]) / rounds
        finally:
            for child in children:
                child.kill()
                child.wait()
            router.linger = 0


def _serve(port: str, server_key: str, count: str) -> None:
    context, poller = new_context(int(count)), zmq.Poller()
    for _ in range(int(count)):
        dealer = context.socket(zmq.DEALER)
        dealer.curve_publickey, dealer.curve_secretkey = zmq.curve_keypair()
        dealer.curve_serverkey = bytes.fromhex(server_key)
        dealer.connect(f"tcp://127.0.0.1:{port}")
        dealer.send(b"")
        poller.register(dealer, zmq.POLLIN)
    while ready := poller.poll(60_000):
        for dealer, _ in ready:
            dealer.send(dealer.recv())


if __name__ == "__main__":
    _serve(*sys.argv[1:])
