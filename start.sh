#!/usr/bin/env bash
# The same as `python start.py`, with the first Python that runs. On Windows, python3 may only open a shop.
for python in python3 python py; do
    if "$python" -c "import sys; sys.exit(sys.version_info < (3, 7))" 2>/dev/null; then
        exec "$python" "$(dirname "$0")/start.py" "$@"
    fi
done
echo "blochscope needs Python 3.11 or later." >&2
exit 1
