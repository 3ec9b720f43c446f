# Sourced by the other scripts, which set $root and $extras. It makes the environment .venv with
# the project and those extras, unless it is up to date, and puts it first on the PATH.
# PYTHON chooses the interpreter, and WSCJAX_VENV another folder.
venv=${WSCJAX_VENV:-$root/.venv}

if [ ! -x "$venv/bin/pip" ]; then
    found=
    for python in ${PYTHON:-python3 python3.13 python3.12 python3.11 python3.14 python}; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            found=$python
            break
        fi
    done
    if [ -z "$found" ]; then
        echo "wscjax needs Python 3.11 or newer; install it, or set PYTHON to its path" >&2
        exit 1
    fi
    "$found" -m venv "$venv"
fi

stamp="$venv/installed-$extras"
wanted="$root $(cksum <"$root/pyproject.toml")"
if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
    echo "Installing wscjax into $venv" >&2
    "$venv/bin/python" -m pip install --quiet --editable "$root${extras:+[$extras]}" >&2
    echo "$wanted" >"$stamp"
fi
PATH="$venv/bin:$PATH"
