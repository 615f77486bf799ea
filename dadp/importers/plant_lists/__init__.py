"""Tables with a row for each plant or participant.

participant_table  the rows, as agents
table_headings     what each column means
fuel_costs         a plant's cost from its fuel
"""
