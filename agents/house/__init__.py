"""What passes between an agent and the devices of its house.

plan_file     `plan.json`, which says what the devices are to do
measurements  `measured.json`, which says where their levels are

Both are used by programs that have no keys, and neither loads NumPy.
"""
