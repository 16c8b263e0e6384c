"""The competition's scripts, on the example benchmark."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

SCRIPTS = Path(__file__).parents[2] / "examples" / "vnncomp"


def test_the_scripts_answer_the_benchmark(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["make_benchmark.py", str(tmp_path), "--count", "2"])
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    runpy.run_path(str(SCRIPTS / "make_benchmark.py"), run_name="__main__")
    model, spec, expected = (tmp_path / "expected.csv").read_text().split()[1].split(",")
    subprocess.run([SCRIPTS / "prepare_instance.sh", "v1", "kan", model, spec], cwd=tmp_path, check=True)
    subprocess.run([SCRIPTS / "run_instance.sh", "v1", "kan", model, spec, "out", "900"], cwd=tmp_path, check=True)
    assert expected == "sat" and (tmp_path / "out").read_text().startswith("sat\n((X_0 ")
