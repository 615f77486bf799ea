"""Reading users' files, and using the operating system. It knows nothing of a market.

series/   a column of a file, as one value for each period
time/     what the stamps of a table's rows mean
tables/   CSV files, workbooks and weather files, as rows and columns
host/     all that depends on the operating system
keys      a key of a settings file, declared once with its unit, default and range
fields    checking one table of a settings file
errors    the two failures that reach a user as a message
notes     notes, warnings and faults, each with a code
units     the units of energy, power and price
bounds    the largest figures that are read
arrays    the type of a NumPy array of floats
"""
