"""What an agent does without an award: it plans alone, at the retailer's tariff.

`known` keeps the tariff and the market's terms on disk, `planner` holds the plan and makes it anew
when it is outdated, and `solver` finds the optimum of the agent's own programme.
"""
