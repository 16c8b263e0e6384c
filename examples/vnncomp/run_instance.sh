#!/usr/bin/env bash
# Usage: run_instance.sh v1 CATEGORY MODEL.onnx SPEC.vnnlib RESULTS TIMEOUT
# Writes unsat, sat with a counterexample, unknown, timeout or error to RESULTS.
set -euo pipefail
[ $# -eq 6 ] && [ "$1" = v1 ] || { echo "usage: $0 v1 CATEGORY MODEL SPEC RESULTS TIMEOUT" >&2; exit 1; }
PATH="$(cd "$(dirname "$0")" && pwd)/.venv/bin:$PATH"
for input in "$3" "$4"; do
    [ ! "$5" -ef "$input" ] || { echo "$0: the results would overwrite an input" >&2; exit 1; }
done

kan-pwa verify --network "$3" --results "$5" --timeout "$6" -- "$4" || echo error > "$5"
