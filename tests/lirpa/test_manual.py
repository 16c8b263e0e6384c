"""The examples in the manual page run, and their bounds hold."""

import re
from pathlib import Path

import pytest
import torch

from tests.lirpa.tools import assert_contains, sampled

ROOT = Path(__file__).parents[2]


def test_the_examples(monkeypatch):
    pytest.importorskip("gurobipy")
    monkeypatch.chdir(ROOT)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "auto-lirpa.md").read_text("utf-8"), re.DOTALL):
        exec(block, names)
    truth = sampled(names["net"], -torch.ones(1, 2), torch.ones(1, 2))
    assert_contains((names["lower"], names["upper"]), truth)
    assert float(truth[1]) <= names["largest"] <= float(names["upper"].detach()) + 1e-6
