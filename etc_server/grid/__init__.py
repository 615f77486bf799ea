"""The network that a blind market clears on, and reading one from a MATPOWER case."""
