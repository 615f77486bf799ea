"""A pandapower grid as a scenario's lines, or with its loads and plants as a whole scenario.

translation  the way in
reading      opening a grid as data, and checking its cells
grid         its lines, nodes and voltage band, from its `branches`
shifts       phase shifts that need mending, or that nothing can carry
caveats      warnings of what the market's model leaves out
dispatch     its loads and plants with their own `costs`
reactive     the reactive power of those, and of the grid itself
village      its loads and plants as a local market, with a retailer
"""
