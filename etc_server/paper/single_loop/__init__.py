"""The `single-loop` algorithm: prices, totals and weights all move in every round.

A search decides what to ask next and when to stop. Its steps are the arithmetic that turns the
replies so far into a price and a target for each agent. Read the parts in this order:

    lockstep              `clear` runs one search for each carrier side by side, and watches for
                          a heat pump that ties them
    one_carrier           `BracketSearch` traps one price between a too low and a too high one
    one_carrier_steps     `BracketSteps`: a secant for each agent, which never leaves the bracket
    tied_carriers         `TiedSearch` takes over both prices with ADMM, as no bracket holds then
    tied_carriers_steps   `TiedSteps`: a 2 × 2 secant for each agent
    by_turns              one price at a time with the other signal held: the way out when one
                          book dwarfs the other, and the way down to the lowest price that clears

Beside this folder, `book` turns a price and targets into signals, and `stopping` says when the
replies are an equilibrium.

The audit replays old logs through this code. So each constant here, and even the order of the
arithmetic, is part of the log's format.
"""

from etc_server.paper.single_loop.lockstep import MAX_ROUNDS, clear

__all__ = ["MAX_ROUNDS", "clear"]
