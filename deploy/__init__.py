"""Scenarios, their split into party folders, and running them.

scenario/, examples/          the model of a whole market, and examples of it
folders, starter, backup      parties' folders: from a scenario, from nothing, and copied
local, in_process, launcher   a run on this machine, in one process or in many
cluster, cluster_worker       a run on a Dask cluster, to which folders travel as `parcels`
many_runs                     several runs side by side
estimate                      the memory and disk that a run will need
compose, systemd/             files for Docker Compose and systemd
"""

from dadp_io.host.imports import refuse_hidden

refuse_hidden("agents", "etc_server", "protocol")

from protocol.aliases import import_on_use  # noqa: E402

import_on_use(__name__)
