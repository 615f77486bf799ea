"""An agent's part in a blind auction. Only a blind market loads it, and NumPy with it.

| Module | Job |
|---|---|
| `answering`, `attempt` | the messages and masks of an auction, and of one attempt at it |
| `peers` | which groups and cards it accepts |
| `attendance` | the attempts that it was summed in, and what its owner is told of them |
| `margins` | how near to its best answer a schedule must be |
| `interior` | its share of the interior-point method |
| `scaled` | its programme as arrays |
| `newton`, `projection` | its Newton system, and the linear algebra under that |
| `plan` | the schedule that it has consented to |
"""
