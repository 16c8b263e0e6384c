"""The reproduction from end to end, on one small benchmark."""

import csv
import shutil
from dataclasses import replace

import pytest
import reproduce
from click.testing import CliRunner
from paper import running
from paper.measurement import Subject
from paper.protocol import OPTIMIZED, Fit, Query, Settings
from paper.results import Results
from paper.sheets import Table, Timed

import kan_pwa_plugin as kp

TINY = Settings(("fexp",), 1.0, radii=(0.01, 0.1, 5.0), pieces=(2, 5), study_radii=(5.0,), steps=30, examples=100)


def command(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reproduce, "quick", lambda settings: replace(TINY, benchmarks=settings.benchmarks))
        return CliRunner().invoke(reproduce.main, ["--quick", "--only", "fexp", *map(str, arguments)])


def rows(folder, name):
    with open(folder / f"{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    done = command("--results", folder)
    assert done.exit_code == 0 and "miss an attained value: 0." in done.stdout, done.output
    return folder


def test_the_tables_agree_with_the_library_and_each_other(folder):
    assert len([file for file in folder.glob("*.png") if file.read_bytes().startswith(b"\x89PNG")]) == 5
    assert all(rows(folder, file.stem) for file in folder.glob("*.md") if file.stem != "summary")
    by_radius, network = rows(folder, "width_by_radius"), kp.load(folder / "checkpoints" / "fexp.pt")
    for row in by_radius:
        half = float(row["r"]) / 2
        crown = kp.bounds(network, -half, half)
        vanilla = kp.abstract(network, -2.5, 2.5, breakpoints="edge", allocation="uniform")
        intervals = kp.bounds(vanilla, -half, half, "ibp")
        assert float(row["crown"]) == pytest.approx((crown.upper - crown.lower).item())
        assert float(row["IBP"]) == pytest.approx((intervals.upper - intervals.lower).item())
        assert 0 < float(row["attained"]) <= min(float(row[name]) for name in ("Vanilla", "Optimized", "bab"))
    assert rows(folder, "ibp_vanilla_optimized") == by_radius[:2]
    assert rows(folder, "width_by_pieces")[-1]["Optimized"] == by_radius[-1]["Optimized"]
    for row in rows(folder, "error_bounds"):
        assert 0 < float(row["sampled error"]) <= float(row["searched error"]) <= float(row["error_bound"])
    assert all(0 < float(row["attained"]) <= float(row["certified"]) for row in rows(folder, "feature_effects"))
    tally = next(row for row in rows(folder, "summary_allocation") if row["among"] == "k = 5, r = 5")
    assert float(tally["mean ratio"]) == pytest.approx(
        float(by_radius[-1]["Optimized"]) / float(by_radius[-1]["Vanilla"])
    )


def test_a_killed_run_resumes_without_repeating_anything(folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    lines = (folder / "journal.csv").read_bytes().splitlines(keepends=True)
    (tmp_path / "journal.csv").write_bytes(b"".join(lines[:-3]) + lines[-3][:20])
    asked, answer = [], Subject.answer
    monkeypatch.setattr(Subject, "answer", lambda self, query: asked.append(query) or answer(self, query))
    monkeypatch.delattr(running, "train")
    records = running.run(TINY, None, tmp_path, print)
    assert asked == list(records)[-3:]
    assert (tmp_path / "journal.csv").read_bytes().startswith(b"".join(lines[:-3]))
    assert Results(TINY, records).contradictions() == []
    spoilt = Query("fexp", "bounds", OPTIMIZED, "milp", 5.0)
    records[spoilt]["upper"] = records[spoilt]["lower"]
    assert Results(TINY, records).contradictions() == [spoilt]


def test_a_folder_of_other_settings_is_refused_and_kept(folder):
    before = {file: file.read_bytes() for file in folder.rglob("*.*")}
    for options in (["--seconds", 7], ["--checkpoints", folder / "checkpoints"], ["--only", "fxy"]):
        done = command("--results", folder, *options)
        assert done.exit_code == 2 and "other files or options" in done.stderr
    assert before == {file: file.read_bytes() for file in folder.rglob("*.*")}


def test_ctrl_c_keeps_the_journal_and_checkpoints_are_not_trained(folder, tmp_path, monkeypatch):
    real = kp.bounds
    monkeypatch.setattr(kp, "bounds", lambda *a, **k: replace(real(*a, **k), status="interrupted"))
    assert command("--results", tmp_path, "--checkpoints", folder / "checkpoints").exit_code == 130
    assert [(row["kind"], row["source"]) for row in rows(tmp_path, "journal")] == [("network", "checkpoint")]


def test_faults_come_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "find_spec", lambda _name: None)
    for fault, options in {
        "has no fexp": ["--checkpoints", tmp_path],
        "needs pypower": ["--only", "acopf_14"],
        "at least 0": ["--seconds", "nan"],
    }.items():
        done = command("--results", tmp_path / "out", *options)
        assert done.exit_code == 2 and fault in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("r", [0.1, 0.3, 0.7, 5.0])
def test_a_single_spline_never_counts_as_a_fallback(r):
    network = kp.load(running.train(running.BENCHMARKS["fbessel"], 1, 10)[0].state_dict())
    assert not Subject(network, 1.0).answer(Query("fbessel", "abstraction", Fit(k=3, fitted=r)))["fell_back"]


def test_a_search_that_stopped_early_is_marked():
    table = Table("Widths", ["a", "b"], [[Timed(1 / 3, True), Timed(2.0, False)]])
    assert "| 0.3333† | 2 |" in table.markdown()
    assert table.csv().splitlines() == ["a,b,stopped early", f"{1 / 3},2.0,a"]
