#!/usr/bin/env bash
# Sets up all that blochscope needs, in .venv beside this file, and then:
#   bash start.sh demo [OPTIONS]    runs `blochscope demo`, or any other command
#   bash start.sh test [OPTIONS]    runs the tests
#   bash start.sh lint              runs ruff, mypy and import-linter
set -euo pipefail
root="$(cd "$(dirname "$0")" && pwd)"
job="${1:-demo}"
shift || true

if command -v apt-get >/dev/null; then
    packages="libegl1 libgl1 libglib2.0-0 libdbus-1-3 libfontconfig1 libxkbcommon-x11-0 libxcb-cursor0
        libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0 libxcb-render-util0 libxcb-shape0
        libxcb-xkb1 fonts-dejavu-core"
    python3 -c "import ensurepip" 2>/dev/null || packages="$packages python3-venv"
    missing=""
    for package in $packages; do
        # Newer releases add t64 to some names.
        [[ "$(dpkg-query -W -f='${Status}' "$package" "${package}t64" 2>/dev/null)" == *"ok installed"* ]] ||
            missing="$missing $package"
    done
    if [ -n "$missing" ]; then
        echo "Installing system packages:$missing" >&2
        sudo="$([ "$(id -u)" = 0 ] || echo sudo)"
        $sudo apt-get update -qq >&2
        $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $missing >&2
    fi
fi

python3 -c 'import sys; sys.exit(sys.version_info < (3, 11) and "blochscope needs Python 3.11 or later.")'
extras="$(case "$job" in test | lint) echo "[$job]" ;; esac)"
stamp="$root/.venv/installed$extras"
if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "Installing blochscope and its libraries (about 3 GB, a few minutes)." >&2
    [ -x "$root/.venv/bin/pip" ] || python3 -m venv "$root/.venv"
    "$root/.venv/bin/pip" install --quiet --disable-pip-version-check --editable "$root$extras" >&2
    cp "$root/pyproject.toml" "$stamp"
fi
export PATH="$root/.venv/bin:$PATH"

case "$job" in
test)
    cd "$root"
    exec pytest "$@"
    ;;
lint)
    cd "$root"
    # The rooms are top-level folders, and mypy must see them under their namespace.
    mkdir -p .typing/blochscope
    for marker in */py.typed; do
        ln -sfn "../../$(dirname "$marker")" ".typing/blochscope/$(dirname "$marker")"
    done
    ruff check .
    ruff format --check .
    mypy
    lint-imports
    ;;
*) exec blochscope "$job" "$@" ;;
esac
