"""Settling awards against meter readings: the meter operator's job, offline, and never the ETC's.

1. `sources` checks the awards of a run folder or of bills, and `schedules` lays them out by period.
   `prices` has what is public in the market, and `clock` its periods in time.
2. `tariff` reads the rule and its prices, `members` who is billed when, `zones` where they are,
   and `meter_keys` what it says about the meter files.
3. `meter_files` splits each file into `channels`, by its `headings`, `meter_columns`, `meter_rows`
   and `meter_times`. `flows` fits those to the periods, once `registers` has judged their kind.
4. `choice` says which of them are billed, `meters` adds those up, and `plausibility` holds them
   against the awards. `guesses` and `row_labels` suggest how to read what is left open, and
   `findings` gathers what they all have to tell. `checks` fills or refuses the gaps.
5. `amounts` prices it all, with the formulas of the `community` rule, and `coverage` tells what is
   not billed. `settling` drives these steps, and `preview` runs 3 and 4 alone.
6. `folder` writes the tables, the `pages`, the `summary_page`, and the `record` that a correction
   starts from.

`made_up` writes a demo's readings and tariff, and settles them.
"""
