"""Figures, their files, and the commands that ask for them."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.api.comparison import Comparison, Row
from kan_pwa_plugin.cli.options import Reader
from kan_pwa_plugin.plots import pieces
from kan_pwa_plugin.plots.canvas import new_figure, save_figure
from kan_pwa_plugin.plots.intervals import draw_comparison
from tests.cli.conftest import cli  # noqa: F401 - a fixture

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def command(request):
    return request.getfixturevalue("cli")


def test_bars_are_the_bounds_and_odd_rows_are_marked(tmp_path):
    rows = [
        Row("crown", "curves", [-1.0], [3.0], 0.1, 0, "done"),
        Row("milp", "uniform", [-math.inf], [50.0], 0.1, 0, "timeout"),
        Row("milp", "knapsack", None, None, 0, 0, "skipped"),
    ]
    figure = draw_comparison(Comparison([4], [0.0], [2.0], rows), "model")
    save_figure(figure, tmp_path / "a.png")
    intervals, widths = figure.axes
    spans = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in intervals.patches]
    assert spans == [(0, 2), (-1, 3), pytest.approx((intervals.get_xlim()[0], 50))]
    assert [text.get_text().split()[0] for text in widths.texts] == ["2", "inf", "skipped"]
    assert [label.get_text().endswith("*") for label in intervals.get_yticklabels()] == [False, True, False]


@pytest.mark.parametrize("rows", [[], [Row("ibp", "saved", [1.0], [1.0], 0, 0, "done")]])
def test_a_comparison_with_nothing_to_measure_against(rows, tmp_path):
    save_figure(draw_comparison(Comparison([0], None, None, rows), "model"), tmp_path / "a.PDF")
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")


def test_an_affine_network_and_a_point_can_be_drawn(tmp_path):
    affine = kp.load(torch.nn.Linear(2, 1))
    assert "affine" in pieces.draw_abstraction(kp.abstract(affine, -1, 1), "model", affine).get_suptitle()
    network = kp.load(torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Tanh()))
    figure = pieces.draw_abstraction(kp.abstract(network, 0.5, 0.5), "model", network)
    save_figure(figure, tmp_path / "a.png")
    assert len(figure.axes) == 3


def test_a_failed_drawing_leaves_the_old_file(tmp_path):
    (tmp_path / "a.png").write_text("old")
    figure = new_figure(2, 2)
    figure.text(0, 0, r"$\unknown$")
    with pytest.raises(ValueError, match="unknown"):
        save_figure(figure, tmp_path / "a.png")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_compare_keeps_its_json_and_a_name_stays_text(command):
    name = "$_^{$ 模型.onnx"
    shutil.copy("demo.onnx", name)
    # The picture is the subject here, so no row is given time to search.
    done = command("compare --radius 0.1 --timeout 0 --solver highs --json --plot a.svg", name)
    picture = Path("a.svg").read_text(encoding="utf-8")
    assert done.code == 0 and name in picture
    assert all(f"{row['method']} on {row['on']}" in picture for row in json.loads(done.out)["rows"])


def test_inspect_draws_what_abstract_makes(command, monkeypatch):
    seen = []
    monkeypatch.setattr(pieces, "draw_abstraction", lambda made, *_: seen.append(made) or new_figure(1, 1))
    options = "demo.onnx --lower -1,0 --upper 0.5 --budget 40 --sensitivities lipschitz --output-weights 2"
    facts = json.loads(command(f"abstract {options} -o a.onnx --json").out)
    assert command(f"inspect {options} --plot a.png").code == 0
    assert (seen[0].error_bound.tolist(), seen[0].summary.objective) == (facts["error_bound"], facts["objective"])


def test_inspect_draws_a_saved_abstraction_on_its_own_domain(command):
    command("abstract demo.onnx --radius 1 --breakpoints edge -o a.onnx")
    assert "own domain" in command("inspect a.onnx --radius 1 --plot a.png").err
    assert command("inspect a.onnx --plot a.png").code == 0
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["inspect", "compare"])
def test_a_bad_picture_is_refused_before_the_model_is_read(command, name, monkeypatch):
    monkeypatch.delattr(Reader, "load")
    Path("folder.png").mkdir()
    Path("radius.png").write_text("1")
    faults = {"a.gif": ".png, .svg", "a": ".png, .svg", "no/a.png": "does not exist", "folder.png": "is a folder"}
    for path, fault in {**faults, "radius.png": "would overwrite"}.items():
        done = command(f"{name} demo.onnx --radius radius.png --plot {path}")
        assert done.code == 2 and fault in done.err
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    done = command(f"{name} demo.onnx --radius 1 --plot a.png")
    assert done.code == 2 and "kan-pwa-plugin[plot]" in done.err


def test_a_box_and_a_picture_need_each_other(command):
    assert "give one box" in command("inspect demo.onnx --plot a.png").err
    assert "--radius needs --plot" in command("inspect demo.onnx --radius 1").err


def test_matplotlib_is_imported_late_and_pyplot_never(tmp_path):
    script = (
        "import sys, kan_pwa_plugin.cli; from kan_pwa_plugin.plots import canvas\n"
        "assert 'matplotlib' not in sys.modules\n"
        "canvas.save_figure(canvas.new_figure(1, 1), sys.argv[1]); assert 'matplotlib.pyplot' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "a.png"]).returncode == 0
