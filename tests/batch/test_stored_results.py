"""Results that release 071c188 left half finished, and the digests of new ones."""

import csv
import os
import runpy
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import kan_pwa_plugin as kp
from kan_pwa_plugin.batch import instances, robustness
from kan_pwa_plugin.batch.journal import locked
from tests.tools import rbf_network

GOLDEN = Path(__file__).parents[1] / "data" / "results.v1"
RECORD = runpy.run_path(str(GOLDEN / "record.py"))
POINTS, module = RECORD["POINTS"], RECORD["module"]
NAMES = ["layernorm", "state-dict", "module", "rmsnorm", "normalize", "relu6"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(GOLDEN, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def asked(monkeypatch):
    """The queries that get answered."""
    queries = []
    for job in (robustness._Samples, instances._Instances):
        monkeypatch.setattr(job, "answer", lambda self, q, answer=job.answer: queries.extend(q) or answer(self, q))
    return queries


@pytest.fixture
def other_graph(monkeypatch):
    """Every model is read with one more node, as a later release might read it."""

    def network_of(model, purpose):
        network = kp.load(model)
        changed = network.with_nodes([*network.nodes, identity(network)])
        object.__setattr__(changed, "fingerprint", network.fingerprint)
        return changed

    def identity(network):
        layer = nn.Linear(network.outputs, network.outputs, bias=False)
        nn.init.eye_(layer.weight)
        return kp.load(layer).nodes[1].renumbered([len(network.nodes) - 1])

    monkeypatch.setattr(robustness, "network_of", network_of)


def certify(name, **changes):
    model, options = RECORD["jobs"]()[name]
    return kp.certify(**{"model": model, "data": POINTS, "results": f"{name}.csv", "workers": 0} | options | changes)


def table(path, *without):
    rows = csv.DictReader(Path(path).read_text().splitlines())
    return [{key: cell for key, cell in row.items() if key not in without} for row in rows]


def files():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def assert_resumes(name, asked):
    found, old = certify(name), table(GOLDEN / f"{name}.csv")
    assert (found.resumed, len(found.rows), found.counts["error"]) == (8, 12, 0)
    for before, row in zip(old, found.rows, strict=False):
        assert before["status"] in (row["status"], "unknown") and float(before["radius"]) <= row["radius"]
    assert list(table(f"{name}.csv")[0]) == [*list(old[0])[:-1], "counterexample", "job"]
    first = list(asked)
    again = certify(name)
    assert (again.rows, again.resumed, asked) == (found.rows, 12, first)


@pytest.mark.parametrize("name", NAMES)
def test_every_certify_file_resumes(name, asked):
    assert_resumes(name, asked)


@pytest.mark.parametrize("name", ["layernorm", "state-dict", "module"])
def test_rows_with_this_jobs_digest_are_kept_and_not_redone(name, asked):
    os.chmod(f"{name}.csv", 0o640)
    before = files().keys()
    certify(name)
    # These samples' bounds on a curve's input go beyond ±4, where the first digest did not look.
    unseen = {3, 6} if name == "state-dict" else set()
    assert [query for query in asked if query not in unseen] == [8, 9, 10, 11] and files().keys() == before
    assert table(f"{name}.csv", "job", "counterexample")[:8] == table(GOLDEN / f"{name}.csv", "job")
    assert os.stat(f"{name}.csv").st_mode & 0o777 == 0o640


@pytest.mark.parametrize("name", NAMES)
def test_a_file_resumes_when_its_model_is_read_differently(name, asked, other_graph):
    assert_resumes(name, asked)
    assert asked == list(range(12))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("layernorm", {"model": "normalize.onnx"}),
        ("layernorm", {"radius": 0.04}),
        ("layernorm", {"largest": False}),
        ("layernorm", {"method": "ibp"}),
        ("layernorm", {"timeout": 11}),
        ("layernorm", {"data": POINTS[:5]}),
        ("layernorm", {"data": -POINTS}),
        ("state-dict", {"labels": None}),
        ("module", {"model": module(nn.Sigmoid())}),
        ("rmsnorm", {"radius": 0.04}),
    ],
)
def test_another_jobs_file_is_refused_and_left_alone(name, changes):
    before = files()
    with pytest.raises(kp.InputError, match="other files or options"):
        certify(name, **changes)
    assert files() == before


def test_a_similar_models_proof_is_not_passed_off():
    """The second model has the first's outputs at every sample, and a spike beside one that is certified."""

    class Spiked(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner, self.in_features = module(nn.Tanh()), 3
            self.register_buffer("place", torch.tensor(POINTS[2] + 0.2).float())

        def forward(self, x):
            return self.inner(x) + (0.5 - (x - self.place).abs().sum(1, keepdim=True)).relu() * torch.tensor([9.0, 0])

    assert table("module.csv")[2]["status"] == "certified"
    Path("module.csv.old").write_text("mine")
    row = certify("module", model=Spiked()).rows[2]
    assert row["status"] == "falsified" and row["counterexample"]
    assert Path("module.csv.old").read_text() == "mine"
    assert Path("module.csv.old.old").read_bytes() == (GOLDEN / "module.csv").read_bytes()


def test_a_similar_models_rows_are_all_answered_again(asked):
    """Another RBF width contradicts no row, so it cannot be told from another reading of the same model."""
    found = certify("state-dict", model="fastkan.pt")
    assert asked == list(range(12))
    for row, truth in zip(found.rows, certify("state-dict", model="fastkan.pt", results=None).rows, strict=True):
        assert row["status"] == truth["status"] and (row["margin"] or 0) <= (truth["margin"] or 0) + 1e-9


def test_rows_beyond_the_first_digests_sight_are_not_trusted():
    """ReLU6 and ReLU agree wherever that digest looked."""
    model = module(nn.ReLU(), gain=32)
    found, truth = certify("relu6", model=model), certify("relu6", model=model, results=None)
    assert [row["status"] for row in found.rows] == [row["status"] for row in truth.rows]
    assert any(
        float(old["margin"]) > new["margin"]
        for old, new in zip(table(GOLDEN / "relu6.csv"), truth.rows[:8], strict=True)
    )
    assert all(row["margin"] <= new["margin"] + 1e-9 for row, new in zip(found.rows, truth.rows, strict=True))


def test_ctrl_c_during_the_check_changes_nothing(other_graph, monkeypatch):
    def answer(self, queries, answer=robustness._Samples.answer):
        if queries[0] == 3:
            signal.raise_signal(signal.SIGINT)
        return answer(self, queries)

    monkeypatch.setattr(robustness._Samples, "answer", answer)
    before = files()
    assert [row["sample"] for row in certify("module").rows] == [0, 1, 2] and files() == before


def test_a_migration_that_cannot_finish_changes_nothing(monkeypatch):
    def fail(*arguments):
        raise OSError(28, "No space left on device")

    before = files()
    with locked("layernorm.csv"), pytest.raises(kp.InputError, match="another run"):
        certify("layernorm")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(kp.InputError, match="No space"):
        certify("layernorm")
    assert files() == before


@pytest.mark.parametrize(("size", "rows"), [(0, 0), (50, 0), (54, 0), (70, 0), (-5, 7)])
def test_a_first_form_file_that_a_kill_cut_short(size, rows):
    Path("layernorm.csv").write_bytes((GOLDEN / "layernorm.csv").read_bytes()[:size])
    assert certify("layernorm").resumed == rows and len(table("layernorm.csv")) == 12


def test_a_list_resumes(asked):
    found = kp.run_instances("list.csv", "list-results.csv", workers=0)
    assert (asked, found.resumed) == ([3], 3) and found.rows[3]["verdict"] == "unsat"
    assert Path("list-results.csv").read_bytes().startswith((GOLDEN / "list-results.csv").read_bytes())


def test_a_list_with_other_options_or_models_is_refused():
    with pytest.raises(kp.InputError, match="other files or options"):
        kp.run_instances("list.csv", "list-results.csv", timeout=5, workers=0)
    shutil.copy("layernorm.onnx", "demo.onnx")
    with pytest.raises(kp.InputError, match="other files or options"):
        kp.run_instances("list.csv", "list-results.csv", workers=0)


def test_external_data_of_any_name_counts(asked):
    for resumed in (3, 4):
        assert kp.run_instances("split-list.csv", "split-list-results.csv", workers=0).resumed == resumed
    assert asked == [0, 1, 3]
    assert table("split-list-results.csv", "job")[:3] == table(GOLDEN / "split-list-results.csv", "job")
    (np.fromfile("weights.bin", np.float32) * 2).tofile("weights.bin")
    with pytest.raises(kp.InputError, match="other files or options"):
        kp.run_instances("split-list.csv", "split-list-results.csv", workers=0)


def test_the_papers_journal_resumes_after_an_upgrade(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.setattr(kp, "__version__", "9.9")
    from paper.protocol import Settings
    from paper.running import run

    records = run(Settings(**RECORD["PAPER"]), Path(), Path(), print)
    assert Path("journal.csv").read_bytes().startswith((GOLDEN / "journal.csv").read_bytes()) and len(records) == 16
    assert all((row["kind"], row["method"], row["r"]) == (q.kind, q.method, q.r) for q, row in records.items())


@pytest.mark.parametrize(
    ("name", "job"),
    [("layernorm", "job-e831e27dcc0dd8c7"), ("state-dict", "job-fa1b9237a17f8e20"), ("module", "job-15bec7f9f4d538d1")],
)
def test_new_digests_never_change_and_ignore_the_graph(name, job, other_graph, monkeypatch):
    monkeypatch.setattr(robustness, "first_digests", None)  # It builds dense weights, so new files must not need it.
    certify(name, results="new.csv")
    assert {row["job"] for row in table("new.csv")} == {job}


def test_whatever_changes_the_model_changes_its_fingerprint():
    class Clamp(nn.Module):
        def __init__(self, end):
            super().__init__()
            self.function = lambda x: x.clamp(max=end)

        def forward(self, x):
            return self.function(x)

    def fingerprints():
        state, nudged = torch.load("fastkan.pt"), torch.load("fastkan.pt")
        weight = nudged["layers.0.spline_linear.weight"]
        weight[0, 0] = weight[0, 0].nextafter(torch.tensor(9.0))
        middles = nn.ReLU(), nn.ReLU6(), nn.LeakyReLU(0.25), nn.LeakyReLU(0.5), Clamp(16), Clamp(32)
        models = [*map(module, middles), module(nn.ReLU(), gain=2), state, nudged, "fastkan.pt", "demo.onnx"]
        options = {"rbf_width": 0.5}, {"base_activation": "relu"}, {"layernorm_eps": 0.5}
        networks = [*map(kp.load, models), *(kp.load("fastkan.pt", **each) for each in options)]
        return [network.fingerprint for network in networks]

    found = fingerprints()
    assert None not in found and len(set(found)) == len(found) and found == fingerprints()
    with torch.no_grad():
        assert kp.load(module(nn.ReLU())).fingerprint == found[0]
    network = kp.load("demo.onnx")
    assert replace(network, nodes=network.nodes[:-1]).fingerprint is None


def test_a_network_built_by_hand_has_a_digest_too():
    options = {"results": "new.csv", "workers": 0}
    network = rbf_network([3, 3, 2])
    assert [kp.certify(n, POINTS, 0.1, **options).resumed for n in (network, network, rbf_network([3, 3, 2]))] == [
        0,
        12,
        12,
    ]
    with pytest.raises(kp.InputError, match="other files or options"):
        kp.certify(rbf_network([3, 3, 2], width=0.6), POINTS, 0.1, **options)
