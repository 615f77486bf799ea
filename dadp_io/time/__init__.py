"""From the times in a table to the market's periods. The steps, in order:

1. `detection` finds the columns that hold the times.
2. `row_stamps` reads each row's stamp, in one of the `formats`; `day_rows` does so for a file
   with a column for each hour.
3. `start_or_end` decides which point of its interval a stamp marks.
4. `clock_changes` puts the stamps on an unbroken axis.
5. `intervals` sorts the rows, gives each its length, and averages or sums them to periods.
6. `day_bands` does so for a table by time of day, which repeats every day.
7. `last_day` finds the value of another day, where a series has none.

The manual has the usual layouts. The rarer ones are read like this:

- Hour 8 with interval 2 of 4 is 07:15 to 07:30, and period 15 of 48 is 07:00 to 07:30.
- Whole days that lack their first and last midnight, such as 00:30 to 23:30, have their stamps at
  the ends, with a warning, unless period 1 begins at the first.
- If the step changes, as from hours to quarter hours, each row has its own length.
- With times but no dates, a new day begins at midnight. A day's rows may be numbered by `hour`, and
  then repeat if the market is on the clock, with hours from midnight or more than 24 periods.
- A typical year has no 29 February unless the file has one, and is in standard time.
- A column of zones or offsets puts the stamps on that clock. Beside numbered hours or periods, only
  a zone counts.
- Of several time columns, the first that gives starts counts: with `timezone` the local one, and on
  the market's clock the one in UTC.
- In a shuffled file, only an offset, a zone's letters or a flag tells the two passes of a repeated
  hour apart. Without one they keep the file's order, with a warning.
- A column for each hour may be headed `00:00`, `00:00-01:00`, `0.5`, `1`, `H01`, `HE 1` or
  `Hour 3B Q1`. Numbers from 1, and times that close with midnight, mark the ends of intervals.
- Rows without times are sorted by `hour` or `period`, if these only count the rows.
"""
