"""A PyPSA network as a scenario's tables, and a run's results back into the network.

Every bus is a node, whatever its carrier. Lines, transformers, links and processes become lines,
and generators, loads, storage units and stores become agents.

reading      opening a network. `csv_folder` and `csv_table` first put a folder into PyPSA's form
translation  the way in: periods, price bounds, and each component in turn
components   a component's attributes, as arrays over the snapshots
one_ports    generators and loads
storage      storage units and stores
branches     lines, transformers, links and processes
plants       the limits, ramps and costs that generators and links share
commitment   a solved network's `status`, taken as fixed
constraints  a limit on emissions, and the constraints that are refused
ownership    one agent for the components that share an owner and a bus
draft        the scenario that is being built
screening    what cannot be expressed, by the lists in `attributes`
results      a run's prices, dispatch and levels, back into the network
"""
