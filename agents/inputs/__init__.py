"""Reading a participant's own data: its entry, and the series that it takes from files.

A series goes from `series` to `request` (its keys), `tables` (its column) and `period_values`.
Where its rows have times, `timed_values` takes them through the steps of `time`.
"""
