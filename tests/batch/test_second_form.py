"""Results that release 10d9003 left half finished."""

import csv
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import kan_pwa_plugin as kp

GOLDEN = Path(__file__).parents[1] / "data" / "results.v2"
RECORD = runpy.run_path(str(GOLDEN / "record.py"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(GOLDEN, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def certify(name, **changes):
    model, options = RECORD["jobs"]()[name]
    return kp.certify(model, RECORD["POINTS"], results=f"{name}.csv", workers=0, **options | changes)


def stored(name):
    return list(csv.DictReader((GOLDEN / name).read_text().splitlines()))


@pytest.mark.parametrize("name", ["box", "ball", "module"])
def test_a_certify_file_resumes_whole(name):
    found, old = certify(name), stored(f"{name}.csv")
    assert (found.resumed, len(found.rows), found.counts["error"]) == (8, 12, 0)
    assert any(row["counterexample"] for row in old) == (name != "box")
    for before, row in zip(old, found.rows, strict=False):
        assert {key: "" if value is None else str(value) for key, value in row.items()}.items() <= before.items()
    assert Path(f"{name}.csv").read_bytes().startswith((GOLDEN / f"{name}.csv").read_bytes())


def test_probabilities_that_were_compared_with_zero_are_answered_again():
    assert {row["status"] for row in stored("sigmoid.csv")} == {"certified"}
    with pytest.raises(kp.InputError, match="other files or options"):
        certify("sigmoid", threshold=0.7)
    found = certify("sigmoid")
    truth = np.abs(RECORD["POINTS"] @ [1, -2, 0.5]) > 0.25 * 3.5
    assert [row["status"] == "certified" for row in found.rows] == truth.tolist() and not truth[:8].all()
    assert Path("sigmoid.csv.old").read_bytes() == (GOLDEN / "sigmoid.csv").read_bytes()
    assert certify("sigmoid").resumed == 12


def test_a_list_resumes_whole():
    found = kp.run_instances("list.csv", "list-results.csv", workers=0)
    assert found.resumed == 2 and [row["verdict"] for row in found.rows] == ["unsat", "sat", "sat"]
    assert found.rows[1]["counterexample"] == stored("list-results.csv")[1]["counterexample"] != ""
    assert Path("list-results.csv").read_bytes().startswith((GOLDEN / "list-results.csv").read_bytes())


def test_rows_about_several_networks_are_answered_again():
    old = stored("pairs-results.csv")
    assert [row["verdict"] for row in old] == ["unsat", "sat", "unsat", "error"]
    found = kp.run_instances("pairs.csv", "pairs-results.csv", workers=0)
    assert [row["verdict"] for row in found.rows] == ["unsat", "sat", "error", "sat", "sat"]
    assert found.rows[1]["seconds"] == float(old[1]["seconds"]) and "no model was given for g" in found.rows[2]["notes"]
    assert kp.run_instances("pairs.csv", "pairs-results.csv", workers=0).resumed == 5
