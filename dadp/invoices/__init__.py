"""Settling awards against meter readings: the meter operator's job, offline, and never the ETC's.

1. `sources` checks the awards of a run folder or of bills, and `schedules` lays them out by period.
2. `tariff` reads the prices.
3. `meter_files` splits each file into channels, by its `headings`, `meter_columns` and
   `meter_times`. `meters` fits those to the periods, and `checks` finds gaps and wrong units.
4. `amounts` prices it all, and `settling` drives these steps.
5. `folder` writes the tables, the `pages`, and the `record` that a correction starts from.
"""
