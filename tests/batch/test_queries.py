"""Instance lists and certified robustness."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import kan_pwa_plugin as kp
from tests.families.models import FAMILIES

EXAMPLES = Path(__file__).parents[2] / "examples"
POINTS = np.random.default_rng(0).uniform(-1, 1, (24, 2))
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2), -1).reshape(-1, 2)


@pytest.fixture(scope="module")
def net():
    return kp.load(FAMILIES["fastkan-base"](2, 1))


def test_instances_on_a_worker(tmp_path):
    for name in ("holds.vnnlib", "fails.vnnlib"):
        shutil.copy(EXAMPLES / name, tmp_path)
    (tmp_path / "demo.onnx.gz").write_bytes(gzip.compress((EXAMPLES / "demo.onnx").read_bytes()))
    rows = ["demo.onnx,holds.vnnlib,900", "=missing.onnx,holds.vnnlib,9", "demo.onnx", "demo.onnx,fails.vnnlib,900"]
    (tmp_path / "list.csv").write_text("\n".join(rows))
    found = kp.run_instances(tmp_path / "list.csv", tmp_path / "r.csv", workers=1)
    assert [row["verdict"] for row in found.rows] == ["unsat", "error", "error", "sat"]
    assert found.rows[1]["model"] == "'=missing.onnx" and "line 3" in found.rows[2]["notes"]
    point = json.loads(found.rows[3]["counterexample"])
    assert kp.replay(EXAMPLES / "demo.onnx", tmp_path / "fails.vnnlib", point).verdict == "sat"
    again = kp.run_instances(tmp_path / "list.csv", tmp_path / "r.csv")
    assert (again.rows, again.resumed) == (found.rows, 4)
    shutil.copy(EXAMPLES / "fails.vnnlib", tmp_path / "holds.vnnlib")
    with pytest.raises(kp.InputError, match="other files"):
        kp.run_instances(tmp_path / "list.csv", tmp_path / "r.csv")


@pytest.mark.parametrize("method", ["ibp", "crown", "alpha-crown"])
def test_no_class_changes_within_a_certified_radius(net, method):
    labels = net(POINTS).argmax(1)
    labels[0] ^= 1
    found = kp.certify(net, POINTS, 0.5, labels=labels, largest=True, method=method, timeout=np.inf, workers=0)
    assert found.rows[0]["status"] == "misclassified" and found.radii[0] == 0
    assert found.counts["unknown"] > 0 and (found.radii[1:] > 0).all()
    assert found.certified_accuracy == (found.radii == 0.5).mean()
    for x, label, radius in list(zip(POINTS, labels, found.radii, strict=True))[1:]:
        assert (net(x + radius * GRID).argmax(1) == label).all()


def test_the_largest_radius_of_a_linear_classifier_is_exact():
    model = torch.nn.Linear(2, 1, bias=False)
    model.weight.data = torch.tensor([[1.0, -3.0]])
    exact = np.abs(POINTS @ [1, -3]) / 4
    radii = kp.certify(model, POINTS, 2, largest=True, timeout=np.inf, workers=0).radii
    assert (radii < exact).all() and (radii > 0.99 * exact).all()
    for method in ("crown", "bab"):
        options = {"method": method, "timeout": np.inf, "workers": 0}
        (row,) = kp.certify(model, [[0.9, 0.0]], 0.3, **options).rows
        assert row["status"] == "falsified"
        assert row["margin"] == pytest.approx(-0.3)
        assert kp.certify(model, [[0.9, 0.0]], 0.3, clip=([0, 0], [1, 0.1]), **options).certified_accuracy == 1


def test_search_decides_what_crown_leaves(net):
    quick, thorough = (kp.certify(net, POINTS[:8], 0.3, method=m, timeout=np.inf, workers=0) for m in ("crown", "bab"))
    assert thorough.counts["unknown"] == 0 and thorough.counts["falsified"] > 0
    assert (thorough.radii >= quick.radii).all()
    for x, row in zip(POINTS, thorough.rows, strict=False):
        assert row["status"] == "falsified" or (net(x + 0.3 * GRID).argmax(1) == row["label"]).all()
        assert bool(row["counterexample"]) == (row["status"] == "falsified")
        if row["counterexample"]:
            point = np.array(json.loads(row["counterexample"]))
            scores = FAMILIES["fastkan-base"](2, 1)(torch.tensor(point[None]).float())[0]
            assert np.abs(point - x).max() <= 0.3 + 1e-15 and scores[row["label"]] <= scores[1 - row["label"]] + 1e-6


def test_results_belong_to_their_model_data_and_options(net, tmp_path):
    options = {"results": tmp_path / "r.csv", "workers": 0}
    first = kp.certify(net, POINTS, 0.1, **options)
    assert kp.certify(kp.load(FAMILIES["fastkan-base"](2, 1)), POINTS, 0.1, **options).rows == first.rows
    for other in ((FAMILIES["fastkan-base"](2, 2), POINTS, 0.1), (net, POINTS / 2, 0.1), (net, POINTS, 0.2)):
        with pytest.raises(kp.InputError, match="other files or options"):
            kp.certify(*other, **options)


@pytest.mark.parametrize(
    ("device", "expected"),
    [("auto", ["cuda:0", "cuda:1"]), ("cuda", ["cuda:0", "cuda:1"]), ("cuda:1", ["cuda:1"]), ("cpu", ["cpu"] * 5)],
)
def test_each_gpu_gets_a_worker(net, monkeypatch, device, expected):
    def on_processes(jobs, batches, count, patience):
        for i in range(count):
            with pytest.raises(LookupError):
                jobs[i % len(jobs)].answer([0])
        yield from ()

    def note(*arguments, device, **options):
        used.append(device)
        raise LookupError

    used = []
    for name, value in (("is_available", True), ("device_count", 2), ("current_device", 0)):
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)
    monkeypatch.setattr("kan_pwa_plugin.batch.job.on_processes", on_processes)
    monkeypatch.setattr("kan_pwa_plugin.batch.job.usable_cores", lambda: 5)
    monkeypatch.setattr("kan_pwa_plugin.batch.margins.Prover.prove", lambda self, *_: note(device=self.device))
    monkeypatch.setattr("kan_pwa_plugin.batch.instances.verify", note)
    kp.certify(net, POINTS, 0.1, device=device)
    kp.run_instances(EXAMPLES / "instances.csv", device=device)
    assert used == expected * 2


@pytest.mark.parametrize("family", ["fastkan", "efficient-kan", "chebyshev", "elementwise"])
def test_networks_can_be_sent_to_workers(family):
    network = kp.load(FAMILIES[family](2, 0))
    before = kp.bounds(network, -0.1, 0.1)
    assert (kp.bounds(pickle.loads(pickle.dumps(network)), -0.1, 0.1).upper == before.upper).all()


@pytest.mark.parametrize(
    "options",
    [{"labels": [0]}, {"labels": [2] * 24}, {"clip": 1}, {"method": "milp"}, {"workers": -1}, {"scheduler": " "}],
)
def test_bad_options(net, options):
    with pytest.raises(kp.InputError):
        kp.certify(net, POINTS, 0.1, **options)
