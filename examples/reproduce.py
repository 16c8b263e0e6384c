"""Run the paper's evaluation and its future work, and write the tables and figures. See docs/paper.md."""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import click
from paper.benchmarks import BENCHMARKS
from paper.figures import figures
from paper.findings import findings
from paper.protocol import Settings, quick
from paper.results import Results
from paper.running import run
from paper.tables import tables

from kan_pwa_plugin.api.arguments import number
from kan_pwa_plugin.cli.output import say, show
from kan_pwa_plugin.errors import KanPwaError
from kan_pwa_plugin.files import write_bytes
from kan_pwa_plugin.plots.canvas import require_matplotlib, save_figure
from kan_pwa_plugin.progress import showing_progress


@click.command()
@click.option("--checkpoints", type=click.Path(exists=True, file_okay=False, path_type=Path), help="Do not train.")
@click.option("--results", "folder", type=click.Path(path_type=Path), default="results/paper", show_default=True)
@click.option("--quick", "is_quick", is_flag=True, help="Fewer boxes and budgets, and brief training and searches.")
@click.option("--seconds", type=float, help="The limit of each search.  [default: 30, or 0.5 if quick]")
@click.option("--only", type=click.Choice(list(BENCHMARKS)), multiple=True, help="Run this benchmark; may be repeated.")
def main(checkpoints: Path | None, folder: Path, is_quick: bool, seconds: float | None, only: tuple[str, ...]) -> None:
    """Reproduce the paper's evaluation. The same command resumes a run that was stopped."""
    settings = Settings(tuple(name for name in BENCHMARKS if name in only or not only))
    settings = quick(settings) if is_quick else settings
    try:
        require_matplotlib()
        if seconds is not None:
            settings = replace(settings, seconds=number("--seconds", seconds))
        with showing_progress(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The error bound")  # the tables report it
            results = Results(settings, run(settings, checkpoints, folder, say))
        summary = write(results, folder)
    except KanPwaError as error:
        say(f"Error: {error}")
        sys.exit(2)
    except KeyboardInterrupt:
        say("Stopped. The same command resumes.")
        sys.exit(130)
    click.echo(summary)
    show(f"Wrote the tables and figures to {folder}")
    sys.exit(1 if results.contradictions() else 0)


def write(results: Results, folder: Path) -> str:
    """Write every table and figure, and return the summary."""
    summaries, wrong = findings(results), results.contradictions()
    for name, table in (tables(results) | summaries).items():
        write_bytes(folder / f"{name}.csv", table.csv().encode())
        if name not in summaries:
            write_bytes(folder / f"{name}.md", table.markdown().encode())
    for name, figure in figures(results):
        save_figure(figure, folder / f"{name}.png")
    lines = [
        "# Summary\n",
        f"HiGHS, and {results.settings.seconds:g} s for each search. A box is ±r/2. Means of ratios are geometric.",
        f"Certified intervals that miss an attained value: {len(wrong)}.\n",
        *(f"- UNSOUND: {query}\n" for query in wrong),
        *(table.markdown() for table in summaries.values()),
    ]
    summary = "\n".join(lines)
    write_bytes(folder / "summary.md", summary.encode())
    return summary


if __name__ == "__main__":
    main()
