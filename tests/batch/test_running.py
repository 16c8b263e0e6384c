"""Workers that fail, runs that are killed, and results that resume."""

import csv
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest

from kan_pwa_plugin import InputError
from kan_pwa_plugin.batch import processes
from kan_pwa_plugin.batch.job import run_job
from kan_pwa_plugin.batch.journal import open_journal
from kan_pwa_plugin.batch.processes import on_processes
from tests.batch.jobs import Inspector, Squares


def squares(records):
    return [record["square"] for record in records]


def queries_in(path):
    return sorted(int(row["query"]) for row in csv.DictReader(path.read_text().splitlines()))


def test_faults_and_dead_workers_cost_only_their_own_query(tmp_path):
    records, _ = run_job(Squares(tmp_path, faults={1: "raise", 2: "die", 4: "die once"}), None, 2, None)
    assert squares(records) == [0, None, None, 9, 16, 25]
    assert "ValueError" in records[1]["notes"] and "died" in records[2]["notes"]
    records, _ = run_job(Squares(tmp_path, batch_size=4, faults={1: "raise"}), None, 0, None)
    assert squares(records) == [0, None, 4, 9, 16, 25]


def test_a_worker_that_hangs_is_ended(tmp_path):
    job = Squares(tmp_path, faults={0: "hang"})
    (_, crash), (_, answered) = on_processes([job], [[0], [3]], 1, lambda batch: 3600 if batch[0] else 0.5)
    assert "no answer" in crash.cause and squares(answered) == [9]


def test_a_worker_hangs_in_its_batch_until_it_is_ended(tmp_path, monkeypatch):
    class Alarm(threading.Timer):
        """Rings once the batch has begun, however long the worker takes to start."""

        def run(self):
            while not (tmp_path / "tried-0").exists():
                time.sleep(0.02)
            self.function(*self.args)

    monkeypatch.setattr(threading, "Timer", Alarm)
    ((_, crash),) = on_processes([Squares(tmp_path, faults={0: "hang"})], [[0]], 1, lambda batch: 7)
    assert "no answer in 7 s" in crash.cause and (tmp_path / "tried-0").exists()


def test_no_thread_waits_on_stdin_while_a_worker_imports(tmp_path):
    (record,), _ = run_job(Inspector(tmp_path), None, 1, None)
    assert record["notes"].split()[2:] == ["1", "True"]


def test_a_worker_ends_quietly_if_its_parent_dies_before_the_job():
    command = [sys.executable, "-m", "kan_pwa_plugin.batch.worker"]
    ended = subprocess.run(command, input=b"", capture_output=True, cwd=Path(__file__).parents[2])
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, b"", b"")


@pytest.mark.parametrize(
    ("gpus", "workers", "expected"),
    [(2, None, ["cuda:0", "cuda:1"]), (2, 3, ["cuda:0", "cuda:0", "cuda:1"]), (0, None, ["cpu"] * 4)],
)
def test_workers_are_spread_over_the_devices(tmp_path, monkeypatch, gpus, workers, expected):
    started, start = [], processes._start
    monkeypatch.setattr(processes, "_start", lambda: started.append(1) or start())
    monkeypatch.setattr("kan_pwa_plugin.batch.job.usable_cores", lambda: 4)
    records, _ = run_job(Inspector(tmp_path, 6, gpus, together=len(expected)), None, workers, None)
    devices = dict(record["notes"].split()[:2] for record in records)
    assert sorted(devices.values()) == expected and len(started) == len(expected)


def test_a_file_cut_anywhere_resumes_to_the_same_file(tmp_path):
    path, job = tmp_path / "results.csv", Squares(tmp_path, count=3, faults={1: "raise"})
    expected, _ = run_job(job, path, 0, None)
    whole = path.read_bytes()
    for size in range(len(whole) + 1):
        path.write_bytes(whole[:size])
        assert run_job(job, path, 0, None) == (expected, max(0, whole[:size].count(b"\n") - 1))
        assert path.read_bytes() == whole


def test_a_killed_run_resumes_and_leaves_no_worker(tmp_path):
    psutil, path = pytest.importorskip("psutil"), tmp_path / "results.csv"
    script = (
        "import sys; from kan_pwa_plugin.batch.job import run_job; from tests.batch.jobs import Squares\n"
        "run_job(Squares(sys.argv[1], faults={3: 'hang'}), sys.argv[2], 1, None)"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path, path], cwd=Path(__file__).parents[2]) as parent:
        try:
            while not ((tmp_path / "tried-3").exists() and len(queries_in(path)) == 3):
                assert parent.poll() is None
                time.sleep(0.02)
            with pytest.raises(InputError, match="another run"):
                run_job(Squares(tmp_path), path, 0, None)
            (worker,) = psutil.Process(parent.pid).children()
        finally:
            parent.kill()
    with suppress(psutil.NoSuchProcess):
        for _ in range(3000):
            if worker.status() == psutil.STATUS_ZOMBIE:
                break
            time.sleep(0.02)
        assert worker.status() == psutil.STATUS_ZOMBIE
    assert run_job(Squares(tmp_path), path, 0, None)[1] == 3
    assert queries_in(path) == list(range(6)) and len((tmp_path / "tried-2").read_text().split()) == 1


def test_ctrl_c_keeps_only_finished_queries(tmp_path):
    records, _ = run_job(Squares(tmp_path, faults={2: "interrupt"}), tmp_path / "r.csv", 0, None)
    assert squares(records) == [0, 1] and queries_in(tmp_path / "r.csv") == [0, 1]


def test_other_results_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "results.csv"
    run_job(Squares(tmp_path), path, 0, None)
    whole = path.read_bytes()
    for content, count, message in (
        (whole, 7, "other files or options"),
        (b"my notes", 6, "not a results file"),
        (whole + whole.splitlines(True)[-1], 6, "line 8"),
        (whole.replace(b"25.0", b"many"), 6, "line 7"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            run_job(Squares(tmp_path, count), path, 0, None)
        assert path.read_bytes() == content


def test_cells_cannot_become_formulas(tmp_path):
    notes = ["=1+1", "+1", "-1", "@A1", " =1", "\t=1", "\r=1", "a\n=1", "a;=1", '"=1', 'a,"b",=1', "x" * 200_000]
    with open_journal(tmp_path / "r.csv", Squares.columns, "job", 99) as journal:
        journal.append([{"query": i, "square": -1, "notes": note} for i, note in enumerate(notes)])
    lines = (tmp_path / "r.csv").read_text().split("\n")[1:-2]
    cells = [row[2] for row in csv.reader(lines)] + [cell for row in csv.reader(lines, delimiter=";") for cell in row]
    assert len(lines) == len(notes) - 1 and not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    with open_journal(tmp_path / "r.csv", Squares.columns, "job", 99) as again:
        assert again.records == journal.records


def test_dask_with_a_worker_killed_part_way(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("kan_pwa_plugin.batch.cluster._CONNECT_SECONDS", 600)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "local_directory": str(tmp_path)}
    # Even without a dashboard the scheduler serves HTTP, by default on every interface.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=quiet, **local) as cluster:
        job = Squares(tmp_path, 12, faults={5: "die once", 7: "raise"})
        records, _ = run_job(job, tmp_path / "r.csv", None, cluster.scheduler_address)
    assert squares(records) == [None if query == 7 else query**2 for query in range(12)]
    assert queries_in(tmp_path / "r.csv") == list(range(12))
    assert len(set((tmp_path / "tried-5").read_text().split())) > 1
