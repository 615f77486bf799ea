"""An agent's account: each award once, its temperature and levels, and `statement.csv`.

entries     the account, in memory
files       the same in a folder
rows        the types of its entries and rows
statement   the rows for each kind of award, and for a period without one
levels      levels and temperatures where no plan gives them
state_file  reading `state.jsonl`
checkpoint  what its entries add up to, for a quick start
billing     a bill from its awards
"""

from agents.account.entries import Account as Account
from agents.account.files import STATEMENT_FILE as STATEMENT_FILE
from agents.account.files import FileAccount as FileAccount
from agents.account.files import read_rows as read_rows
from agents.account.rows import UNAWARDED as UNAWARDED
from agents.account.rows import AccountEntry as AccountEntry
from agents.account.rows import Row as Row
from agents.account.state_file import FORMAT as FORMAT
from agents.account.state_file import STATE_FILE as STATE_FILE
from agents.account.state_file import read_state as read_state
