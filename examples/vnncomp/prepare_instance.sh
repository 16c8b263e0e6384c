#!/usr/bin/env bash
# Usage: prepare_instance.sh v1 CATEGORY MODEL.onnx SPEC.vnnlib
# Reads the model, which warms the disk cache. If it is not supported, the status tells the harness to skip it.
set -euo pipefail
[ $# -eq 4 ] && [ "$1" = v1 ] || { echo "usage: $0 v1 CATEGORY MODEL SPEC" >&2; exit 1; }
PATH="$(cd "$(dirname "$0")" && pwd)/.venv/bin:$PATH"

kan-pwa inspect -- "$3" > /dev/null
