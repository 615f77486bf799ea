"""Scenarios, their split into party folders, and running them.

scenario        the model of a whole market; `examples/` has some
folders         splits a scenario into parties' folders
starter         makes a new party's folder
pilot           the starter files of a live community and a household
backup          copies a party's folder
local           a whole run on this machine
in_process      all parties in one process
launcher        the parties as processes
cluster         a run whose agents are on a Dask cluster
cluster_worker  what runs on each of its workers
parcels         folders as bytes, for those workers
many_runs       several runs side by side
estimate        the time, memory and disk that a run will need
footprint       the bytes that one auction adds to a folder
year            the disk that a party needs for a year
compose         a file for Docker Compose; `systemd/` has units for systemd
"""

from dadp_io.host.imports import refuse_hidden

refuse_hidden("agents", "etc_server", "protocol")

from protocol.aliases import import_on_use  # noqa: E402

import_on_use(__name__)
