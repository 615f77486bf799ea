"""An agent's account: each award once, its temperature and levels, and `statement.csv`."""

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
