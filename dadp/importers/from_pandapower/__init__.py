"""A pandapower grid as a scenario's lines, or with its loads and plants as a whole scenario."""
