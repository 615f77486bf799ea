"""A PyPSA network as a scenario's tables, and a run's results back into the network.

Every bus is a node, whatever its carrier. Lines, transformers, links and processes become lines,
and generators, loads, storage units and stores become agents.
"""
