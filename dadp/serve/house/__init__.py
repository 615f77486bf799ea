"""The top of a household's page, from its `plan.json`: the present, and the next hours.

outlook    the coming day of a plan, and the words for it
present    the price now, and what each device does
sentences  the next hours in words
charts     the next hours as charts
troubles   levels that fall short, and awards that are not met
"""
