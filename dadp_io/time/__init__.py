"""From the times in a table to the market's periods. The steps, in order:

1. `detection` finds the columns that hold the times.
2. `row_stamps` reads each row's stamp, in one of the `formats`; `day_rows` does so for a file
   with a column for each hour.
3. `start_or_end` decides which point of its interval a stamp marks.
4. `clock_changes` puts the stamps on an unbroken axis.
5. `intervals` sorts the rows, gives each its length, and averages or sums them to periods.
6. `day_bands` does so for a table by time of day, which repeats every day.
"""
