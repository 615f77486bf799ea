"""`dadp backup`."""

from argparse import Namespace

from dadp.commands.options import file_in
from dadp.commands.terminal import say
from dadp_io.errors import InputError
from deploy.backup import back_up
from protocol.keys import KEYS_FILE


def backup(args: Namespace) -> int:
    """Copy a party's folder into a new one, even while the party runs."""
    if (args.copy is None) == (args.out is None):
        raise InputError("Name one new folder for the copy: dadp backup FOLDER COPY.")
    folder, copy = file_in(args.folder, KEYS_FILE).parent, args.copy or args.out
    back_up(folder, copy)
    say(f"Copied {folder} to {copy}. It holds the secret keys, so guard it as you do the folder.")
    return 0
