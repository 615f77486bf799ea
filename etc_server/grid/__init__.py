"""The network that a blind market clears on, and reading one from a MATPOWER case.

network              the balance rows, the variables and their laws
loops, voltage       Kirchhoff's voltage law, and LinDistFlow along a feeder
state                the flows, voltages and binding limits at the optimum
zones                cutting a network into zones by `zone_size`
power_flow           the flows that schedules cause at their agents' own nodes
case_lines           a MATPOWER case's branches as `[[line]]`
case_file            reading a case's matrices without running it
matlab_arithmetic    the arithmetic in their cells
"""
