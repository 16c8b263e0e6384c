"""Results print briefly and truthfully, and users' text stays text."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kan_pwa_plugin as kp
from kan_pwa_plugin.batch.instances import InstanceResults
from kan_pwa_plugin.progress import showing_progress, task

EXAMPLES = Path(__file__).parents[2] / "examples"
PLAIN = kp.Bounds(
    np.array([-1 / 3]), np.array([np.inf]), None, None, None, None, "done", 0.5, "crown", "native", "cpu", None, ()
)
MARKUP = '<b id="x">&amp;</b>\x1b[31m\n'
SHOWN = '<b id="x">&amp;</b>\\x1b[31m\\n'


def table(result):
    return [[cell.text or "" for cell in row] for row in ElementTree.fromstring(result._repr_html_()).iter("tr")]


def test_bounds_print_as_a_table():
    assert repr(PLAIN) == "Bounds by crown: done in 0.50 s\n  index       lower  upper\n      0  -0.3333334    inf"
    assert table(PLAIN) == [["index", "lower", "upper"], ["0", "-0.3333334", "inf"]]


@given(st.floats(-1e30, 1e30, allow_subnormal=False))
def test_what_is_printed_is_true(value):
    sides = dict.fromkeys(("lower", "upper", "attained_lower", "attained_upper"), np.array([value]))
    _, lower, upper, least, most = map(Fraction, table(replace(PLAIN, **sides))[1])
    assert max(lower, most) <= Fraction(repr(value)) <= min(upper, least)
    assert upper - lower <= abs(value) * 2e-6


def test_a_large_batch_shows_its_ends():
    values = np.arange(3000.0).reshape(1000, 3)
    result = replace(PLAIN, lower=values, upper=values + 1)
    rows = table(result)
    assert len(rows) == 12 and rows[0][:2] == ["box", "index"] and rows[6] == ["..."] * 4
    assert rows[5] == ["1", "1", "4", "5"] and rows[-1] == ["999", "2", "2999", "3000"]
    assert "10 of 3,000 rows" in repr(result)


def test_a_verdict_says_what_it_means():
    assert "No real input meets" in repr(kp.Verdict("unsat", None, None, 1.0, ()))
    assert "Nothing was proved" in repr(kp.Verdict("timed-out", None, None, 1.0, ()))
    found = repr(kp.Verdict("sat", np.arange(784.0), np.array([0.25]), 1.0, ()))
    assert "counterexample: [0, 1, 2, 3, 4, ..., 779, 780, 781, 782, 783]\n  outputs: [0.25]" in found


def test_robustness_counts_every_sample():
    result = kp.certify(EXAMPLES / "demo.onnx", [[0.5, 0.0], [-0.5, 0.0]], 0.05, labels=[1, 1], workers=0)
    assert repr(result).startswith("Robustness: 1 certified, 1 misclassified\n")
    assert table(result)[2] == ["1", "1", "0", "misclassified", "", "0"]
    assert "accuracy: 1 of 2" in repr(result) and "accuracy" not in repr(replace(result, labelled=False))
    stopped = replace(result, rows=[])
    assert repr(stopped).startswith("Robustness: 2 not answered\n") and table(stopped) == []


def test_a_failed_instance_shows_its_cause(tmp_path):
    (tmp_path / "list.csv").write_text("".join(f"absent{i // 2}.onnx,p.vnnlib,1\n" for i in range(24)))
    result = kp.run_instances(tmp_path / "list.csv", workers=0)
    assert table(result)[1] == ["0", "absent0.onnx", "p.vnnlib", "error", ""]
    assert repr(result).startswith("Instances: 24 error\n") and repr(result).endswith("the rows hold 2 more")
    assert f"Note: instance 0 and 1 more: {result.rows[0]['notes']}" in repr(result)


ROW = {"instance": 0, "model": MARKUP, "property": MARKUP, "verdict": "error", "seconds": None, "notes": MARKUP}


@pytest.mark.parametrize(
    ("result", "times"),
    [
        (replace(PLAIN, notes=(MARKUP,)), 1),
        (kp.Verdict("unknown", None, None, 1.0, (MARKUP,)), 1),
        (InstanceResults([ROW], 1, 0), 3),
    ],
)
def test_users_text_stays_text(result, times):
    page = ElementTree.fromstring(result._repr_html_())
    assert page.find(".//b") is None
    assert "".join(page.itertext()).count(SHOWN) == repr(result).count(SHOWN) == times


def test_a_notebook_gets_no_progress_bars(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")  # as Jupyter's kernel does
    with showing_progress(), task("Working"):
        pass
    assert capsys.readouterr().err == ""
