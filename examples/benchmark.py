"""Measure tightness, time and memory, and print Markdown tables. docs/benchmarks.md holds the current ones."""

import argparse
import warnings
from pathlib import Path

from benchmarks import converter, cost, speed, tightness

SECTIONS = {
    "one-pass": tightness.one_pass,
    "searches": tightness.searches,
    "paper-mode": tightness.paper_mode,
    "relus": converter.relus,
    "once": converter.once,
    "kernels": speed.kernels,
    "convolutions": speed.convolutions,
    "bellman": cost.bellman,
    "tables": cost.tables,
    "scaling": cost.scaling,
    "batches": cost.batches,
}


def markdown(rows: list[dict[str, object]]) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    cells = [
        [f"{value:.4g}" if isinstance(value := row.get(column, ""), float) else str(value) for column in columns]
        for row in rows
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in [columns, ["---"] * len(columns), *cells])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--models", type=Path, help="a folder of NAME.onnx files with an attained.jsonl")
    parser.add_argument("--timeout", type=float, default=10, help="seconds for each search")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"there is no section {unknown.pop()!r}")
    warnings.filterwarnings("ignore", "The error bound")  # the paper's abstractions are coarse, and that is measured
    for name in arguments.sections or SECTIONS:
        rows = list(SECTIONS[name](arguments.models, arguments.timeout))
        print(f"## {name}\n\n{markdown(rows) if rows else 'This section needs --models.'}\n", flush=True)


if __name__ == "__main__":
    main()
