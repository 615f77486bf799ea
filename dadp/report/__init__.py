"""Results for people: tables, charts and pages.

page              writes the report of a run's folder, or of one party's
market_page       the page of the ETC's folder, with any agents' folders beside it
statement_page    the page of one agent's folder
sections          what those two pages have in common
plot              a page with one chart of any rows
templates         the Jinja set-up
digest            a run's totals and remarks, gathered in one pass
grid_digest       the same for nodal prices, lines and voltages
retail_digest     the same for the trade with the retailer
figures           charts of prices, bids, convergence and statements
blind_figures     charts of a blind market's schedules, advice and convergence
balance           stacked charts of who supplies and who uses
stores            charts of the levels of batteries, heat stores and cars
network           the drawing of a network, and its charts over time
layout            coordinates for that drawing
grid_periods      tables of prices and binding limits, period by period
overloads         lines and pipes that a zone's true flows overload
feeder            a feeder's voltages and its transformer's loading
ac_flow           the AC power flow beside the linear model
study_sections    the sections that need everyone's curves
study_tables      tables of the mechanisms compared
community_tables  tables of the market beside each member alone
invoiced          the saving on the invoices, reconciled with the report's
chart             lays out one chart
axes              a chart's axes
tables            text tables, and the figures in them
units             how money, energy and time are written
"""

from protocol.aliases import make_callable

make_callable(__name__)
