"""Scenarios from users' files, and from other tools' models.

loading           the way in, which reads TOML and chooses a reader for anything else
writing           an imported model as a scenario's files
from_pypsa/       PyPSA's networks, and the results that go back into them
from_pandapower/  pandapower's and SimBench's grids
matpower          MATPOWER's cases
plant_lists/      tables with a row for each plant or participant
owners            several plants, batteries and loads as one agent
supplies          a plant or a load, as the keys of an agent
imported          what the readers of PyPSA and pandapower share
"""
