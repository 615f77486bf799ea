"""A Dask scheduler or worker for the tests, without the web server that each would open.

python dask_node.py OWN_HOST            a scheduler
python dask_node.py OWN_HOST SCHEDULER  a worker with one thread
"""

import asyncio
import sys

from distributed import Scheduler, Worker
from distributed.node import ServerNode


async def main(host, scheduler=None):
    ServerNode.start_http_server = lambda *args, **options: None
    if scheduler:
        node = Worker(scheduler, host=host, nthreads=1, dashboard=False)
    else:
        node = Scheduler(host=host, port=8786, dashboard=False)
    async with node:
        print("ready", flush=True)
        await node.finished()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
