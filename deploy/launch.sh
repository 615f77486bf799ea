#!/bin/sh
# From a fresh clone: install dadp in .venv, and run `dadp demo` with these arguments.
set -eu
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd)
. "$root/deploy/environment.sh"
install_dadp
exec "$root/.venv/bin/dadp" demo "$@"
