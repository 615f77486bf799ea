"""A TCP relay on loopback that holds every byte back, to stand in for distance."""

import asyncio
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from protocol.settings.address import Address


@contextmanager
def delayed(target: Address, round_trip: float) -> Iterator[Address]:
    """Yield an address that leads to `target`, and adds so many seconds to each round trip."""
    listener, loop, stop = (
        socket.create_server(("127.0.0.1", 0)),
        asyncio.new_event_loop(),
        asyncio.Event(),
    )

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def deliver() -> None:
            while True:
                due, data = await queue.get()
                if not data:
                    break
                await asyncio.sleep(due - time.monotonic())
                writer.write(data)
            writer.close()

        delivery = asyncio.create_task(deliver())
        with suppress(OSError):
            while data := await reader.read(65_536):
                queue.put_nowait((time.monotonic() + round_trip / 2, data))
        queue.put_nowait((0.0, b""))
        await delivery

    async def link(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection(*target)
            await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))
        writer.close()

    async def serve() -> None:
        async with await asyncio.start_server(link, sock=listener):
            await stop.wait()
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})

    address = Address(*listener.getsockname())
    thread = threading.Thread(target=loop.run_until_complete, args=(serve(),), daemon=True)
    thread.start()
    try:
        yield address
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join(5)
