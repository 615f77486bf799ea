"""Settling awards against meter readings: the meter operator's job, offline, and never the ETC's.

1. `sources` checks the awards of a run folder or of bills, and `schedules` lays them out by period.
2. `tariff` reads the prices.
3. `meter_files` splits the meters' files into channels, by their `headings` and `meter_times`,
   and `meters` fits those to the periods. `checks` refuses gaps, and warns of wrong units.
4. `amounts` prices it all, and `settling` drives these steps.
5. `folder` writes the tables, the `pages`, and the `record` that a correction starts from.
"""
