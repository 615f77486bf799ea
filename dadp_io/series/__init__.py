"""A column of a file, as one value for each period.

reader         `SeriesReader`, the way in
request        a series' keys, and the periods to fill
period_values  finding the column in `tables`, and its values where the rows have no times
timed_values   its values where they have, by the steps of `time`
"""
