"""A run claims no more than it checked: of which files, and on which side of which threshold."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.batch import instances

DATA = Path(__file__).parents[1] / "data" / "results.v2"
POINTS = np.array([[0.1, 0.1], [-1.0, -1.0], [2.0, 1.0], [-0.3, 0.1]])


class Then(nn.Module):
    """A function of x0 + x1."""

    def __init__(self, function):
        super().__init__()
        self.sum, self.function = nn.Linear(2, 1, bias=False), function
        nn.init.ones_(self.sum.weight)

    def forward(self, x):
        return self.function(self.sum(x))


def assert_splits_at_zero(found):
    assert [row["predicted"] for row in found.rows] == [1, 0, 1, 0]
    assert [row["status"] for row in found.rows] == ["falsified", "certified", "certified", "falsified"]
    assert sum(json.loads(found.rows[0]["counterexample"])) <= 0 <= sum(json.loads(found.rows[3]["counterexample"]))


def test_a_final_sigmoid_changes_class_at_one_half():
    network = kp.load(Then(torch.sigmoid))
    assert_splits_at_zero(found := kp.certify(network, POINTS, 0.25, workers=0))
    assert found.rows[2]["margin"] == pytest.approx(2.5) and "0.5" in found.notes[0] and "float32" in found.notes[1]
    assert not found and kp.certify(network, POINTS, 0.01, workers=0)
    assert [row["predicted"] for row in kp.certify(network, POINTS, 0, threshold=0.9, workers=0).rows] == [0, 0, 1, 0]


@pytest.mark.parametrize(
    ("function", "threshold"),
    [
        (lambda z: (z.tanh() + 1) / 2, 0.5),
        (lambda z: 100 * z.sigmoid(), 50),
        (lambda z: z.sigmoid().log(), np.log(0.5)),
        (lambda z: torch.cat([z, -z], 1).softmax(1)[:, :1], 0.5),
    ],
)
def test_an_output_of_one_sign_needs_its_threshold(function, threshold):
    network = kp.load(Then(function))
    with pytest.raises(kp.InputError, match="give the threshold"):
        kp.certify(network, POINTS, 0.25, workers=0)
    assert_splits_at_zero(kp.certify(network, POINTS, 0.25, threshold=threshold, workers=0))


def test_a_score_needs_no_threshold_though_all_samples_are_of_one_class():
    assert kp.certify(Then(torch.tanh), [[0.3, 0.2]], 0.1, workers=0).certified_accuracy == 1
    with pytest.raises(kp.InputError, match="single output"):
        kp.certify(nn.Linear(2, 2), POINTS, 0.1, threshold=0.5)


@pytest.mark.parametrize(("name", "put_back"), [("g.onnx", False), ("g.onnx", True), ("single.vnnlib", False)])
def test_a_file_that_changes_during_a_run_leaves_no_verdict(name, put_back, tmp_path, monkeypatch):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    (tmp_path / "list.csv").write_text("g.onnx,single.vnnlib,600\n")
    spec = (DATA / "single.vnnlib").read_bytes()
    safe = {"g.onnx": (DATA / "f.onnx").read_bytes(), "single.vnnlib": spec.replace(b"1.5", b"2.5")}

    def replace(content):
        (tmp_path / "new").write_bytes(content)
        (tmp_path / "new").replace(tmp_path / name)

    def load(path):
        replace(safe[name])
        model = kp.load(path)
        if put_back:
            replace((DATA / name).read_bytes())
        return model

    with monkeypatch.context() as patch:
        patch.setattr(instances, "load", load)
        found = kp.run_instances(tmp_path / "list.csv", tmp_path / "out.csv", workers=0)
    assert not found and found.rows[0]["verdict"] == "error" and f"{name} changed" in found.rows[0]["notes"]
    replace((DATA / name).read_bytes())
    again = kp.run_instances(tmp_path / "list.csv", tmp_path / "out.csv", workers=0)
    assert (again.resumed, again.rows[0]["verdict"]) == (0, "sat")
