"""An agent's part in the paper's auction.

`subproblem` is its own optimisation, and `answering` the messages around that.
"""
