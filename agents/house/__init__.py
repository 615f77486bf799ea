"""What passes between an agent and the devices of its house.

plan_file     `plan.json`, which says what the devices are to do
measurements  `measured.json`, which says where their levels are
rows          from a period's readings to its row in the plan
sightings     from reported levels to the market's periods

The first two are used by programs that have no keys, and load no NumPy.
"""
