#!/usr/bin/env bash
# Usage: install_tool.sh v1
# Installs this checkout into a virtual environment beside the scripts.
set -euo pipefail
[ "${1:-}" = v1 ] || { echo "usage: $0 v1" >&2; exit 1; }
here=$(cd "$(dirname "$0")" && pwd)

"${PYTHON:-python3}" -m venv "$here/.venv"
"$here/.venv/bin/pip" install "$here/../.."
"$here/.venv/bin/kan-pwa" --version
