# Sourced by the scripts that must work from a fresh clone. `install_dadp [EXTRAS]` makes .venv
# in the checkout $root and installs dadp in it, unless that has been done for this pyproject.toml.
install_dadp() {
    venv=$root/.venv
    stamp=$venv/installed${1:+-$1}
    if [ -x "$venv/bin/dadp" ] && { cat "$root/pyproject.toml"; echo "$root"; } | cmp -s - "$stamp"; then
        return
    fi
    for python in "${PYTHON:-python3}" python3.11 python3.12 python3.13 python3.14 ""; do
        if [ -z "$python" ]; then
            echo "dadp needs Python 3.11 or later. Install it, or name it in PYTHON." >&2
            exit 2
        fi
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
    done
    echo "Installing dadp in $venv (only the first time)" >&2
    if ! said=$({ "$python" -m venv "$venv" &&
        "$venv/bin/python" -m pip install --quiet --editable "$root${1:+[$1]}"; } 2>&1); then
        echo "$said" >&2
        exit 1
    fi
    (cd "$root" && "$venv/bin/python" -m compileall -q dadp deploy agents etc_server protocol dadp_io) >&2
    { cat "$root/pyproject.toml"; echo "$root"; } >"$stamp"
}
