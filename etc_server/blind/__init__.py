"""The `blind` algorithm: an interior-point method in which the ETC sees only masked sums.

| Module | Job |
|---|---|
| `auction` | attempt after attempt, until one is sound |
| `attempt`, `groups` | the messages of one attempt, and adding up masked frames |
| `asking` | how the method asks for sums, which are all that it sees |
| `untraded` | leaving heat that nobody sells out of the rounds |
| `logged_sums` | what the log keeps of the sums |
| `solves` | the solves of one attempt: one, or more for a tiny volume or a range of prices |
| `mehrotra` | the main loop of one solve |
| `termination`, `tolerances` | when it ends, and with which status; every tolerance and setting |
| `crawl` | in a careful attempt, longer steps for prices that rounding holds back |
| `polishing` | its last step |
| `ranges` | the choice among prices that all clear |
| `balance`, `schur` | the ETC's own variables, and the one linear system of an iteration |
| `checks`, `stalls` | what honest sums obey, and which part held a failed method back |
| `search`, `dealing` | finding a faulty agent by splitting its group into parts |
| `objections` | who is left out when agents decline |
| `outcome`, `settlement` | prices and statuses; results and awards |
"""
