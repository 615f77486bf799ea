"""Bidding otherwise than one's devices would, by a function that the agent's owner wrote.

strategist  calls it once for each auction, and decides what its fault costs
keys        reads what it returns, and holds that against the true limits
portfolio   a blind auction's plan that is made by those keys, and valued by the true ones
"""
