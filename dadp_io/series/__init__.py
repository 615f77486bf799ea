"""A column of a file over time.

reader         `SeriesReader`, which reads the series of a scenario or a tariff
request        the keys of a series, and the periods to fill
period_values  `read_column`: a column's value in each period, with its heading and unit
timing         when each row begins and ends. Series, tariffs and meters all go through it
timed_values   a series' values, where its rows have times
beyond         the last day repeated past a file's end
"""
