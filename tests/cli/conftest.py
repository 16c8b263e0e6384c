import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from kan_pwa_plugin.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs ``kan-pwa`` in this process, in a folder with the examples."""
    examples = Path(__file__).parents[2] / "examples"
    for name in ("demo.onnx", "holds.vnnlib", "fails.vnnlib", "instances.csv", "points.csv"):
        shutil.copy(examples / name, tmp_path)
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as ended:
            main([*line.split(), *more])
        return Outcome(ended.value.code, *capsys.readouterr())

    return run
