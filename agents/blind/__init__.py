"""An agent's part in a blind auction. Only a blind market loads it, and NumPy with it.

| Module | Job |
|---|---|
| `answering`, `attempt` | the messages and masks of an auction, and of one attempt at it |
| `peers` | which groups and cards it accepts |
| `interior` | its share of the interior-point method |
| `scaled` | its programme as arrays |
| `newton`, `projection` | its Newton system, and the linear algebra under that |
| `plan` | the schedule that it has consented to |
"""
