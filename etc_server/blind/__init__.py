"""The `blind` algorithm: an interior-point method in which the ETC sees only masked sums.

| Module | Job |
|---|---|
| `auction` | attempt after attempt, until one is sound |
| `attempt`, `groups` | the messages of one attempt, and adding up masked frames |
| `checks`, `stalls` | what honest sums obey, and which part holds a stalled method back |
| `search`, `dealing` | finding a faulty agent by splitting its group into parts |
| `objections` | who is left out when agents decline |
| `mehrotra` | the method's main loop, which sees sums and nothing else |
| `balance` | the ETC's own part of the problem, and the one linear system of an iteration |
| `settlement` | statuses, results and awards |
"""
