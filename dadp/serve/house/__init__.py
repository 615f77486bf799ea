"""The top of a household's page, from its `plan.json`: the present, and the next hours."""
