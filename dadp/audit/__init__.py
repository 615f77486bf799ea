"""The privacy audit: what the logs show that each party could have learned.

`dadp.audit(...)` calls the function `dadp.api.audit`. `run` reads each log once and drives the
checks, and `findings` holds their results.

- The `integrity` check: `integrity` (one log), `agreement` (both ends of a link), `awards` (two
  for one period) and `accounts` (the ledger and the statements).
- The `flow` and `secret` checks: `flow` and `secret`.
- The `equality` check: `equality` (the ETC's log) and `standing` (an agent's).
- The `inference` check: `inference` runs the attacks, and `knowledge` keeps what they yield.
  - What an observer has: `views`, `rounds`, `insider` and `register`.
  - Attacks on the paper's market: `attacks`, with `fitting` for curves.
  - Attacks on the blind market: `blind_attacks`, with `summed`, `parts`, `marginal` and `pieces`
    for the ETC's sums; `balance` for rivals; and `bill_attacks` for bills.

The limits of its checks, of which `docs/privacy.md` has a summary:

- `inference` misses pieces under about a thousandth of a typical agent, and many that tie with a
  store or an unlimited plant. It keeps the first 100 periods of each agent and group, and 200
  pieces of a group. It fits a curve only where two quantities lie strictly between others that
  the agent chose, or three lie on one line.
- Private files only grade its estimates, and tell a coalition about its own members. A finding is
  dropped if they show that its assumption is false. In the paper's market, the ledger supplies
  the names of those on a short side.
- An agent shows the curve of its net trade, which its other devices shift, and one bend may be
  several curves'. A store's power is wrong if its `wear` is above the market's typical price.
- It reports no guess that it cannot confirm, such as a round coefficient from one bill, or the
  figures of an agent that joined or left at prices where the others' total is not known.
- A log with `log_masked = "sums"` lacks the sums of a solve in which the ETC stopped, and `secret`
  cannot search a frame that neither side kept.
- `secret` searches text and doubles. It skips numbers of fewer than five digits, and whole numbers
  of fewer than seven, unless both coefficients of a curve stand with their names. It lets prices
  and limits pass where an outcome may equal them, and any figure of the retailer's tariff.
- `integrity` cannot tell a cut from a crash, nor a replaced key from a stranger's, in a log without
  its `messages.log.end` or its folder. A replaced key is a note. Records under an earlier key count
  if the ETC knew it, or in a folder that is audited alone once the present key has sealed the log.
  A folder with no log, `state.jsonl` or `status.json` gets a note.
- It does not check weights, bids, flows, a sealed market's volume or `result.json`. It checks a
  sealed quantity only where the agent's keys are at hand without a passphrase.
"""

from protocol.aliases import make_callable

make_callable(__name__)
