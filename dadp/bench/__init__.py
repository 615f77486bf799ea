"""The benchmarks behind `docs/performance.md`. Each returns rows of figures.

rounds          rounds of the paper's auction
timing          its time, memory and disk as real processes
blind           the blind market's day, crowd and networks
whole_runs      large markets from start to end
pypsa_networks  PyPSA's own networks, cleared here and solved there
honest          whether hard but honest markets clear
soak            an open-ended market with kills, a restore and faults
aged            a market's first day beside its first year
settling        the settlement of a month
days            seeded markets for the blind benchmarks
awkward         seeded markets that are hard on an interior-point method
expansion       a random network after a capacity expansion
faults          faults of one agent in a blind auction
cases           finds the files that `--cases` names
processes       runs a scenario as processes, and measures them
delay           a relay that adds network latency
echo            a bare CURVE echo, the baseline for a round
pypsa_day       a scenario solved by PyPSA, the baseline for a day
confirming      checks a result against the central optimum
"""
