#!/bin/sh
# From a fresh clone: install dadp in .venv, and run pytest with these arguments.
set -eu
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd)
. "$root/deploy/environment.sh"
install_dadp test
cd "$root"
exec .venv/bin/python -m pytest -n 3 --dist worksteal "$@"
