"""The paper's auction: one period, in which each agent answers signals with bids in its name.

| Module | Job |
|---|---|
| `auction` | the messages of an auction, its attempts, and checking the bids |
| `clearing` | one attempt: it runs an algorithm, and watches for bids that contradict each other |
| `single_loop/`, `nested` | the two algorithms, which speak to `clearing` through `exchange` |
| `book`, `offers` | one carrier's order book: making signals, and reading bids back |
| `stopping` | when a round's replies are an equilibrium |
| `settlement` | prices, awards and payments |
"""

from protocol.aliases import import_on_use

import_on_use(__name__)
