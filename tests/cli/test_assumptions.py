"""What reading assumed reaches every result, and the command line says it once."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.api.comparison import compare
from tests.families.models import FAMILIES

PROPERTY = "".join(
    [f"(declare-const X_{i} Real)(assert (>= X_{i} 0))(assert (<= X_{i} 0.01))" for i in range(3)]
    + ["(declare-const Y_0 Real)(declare-const Y_1 Real)(assert (>= Y_0 1000))"]
)


@pytest.fixture
def network(cli):
    torch.save(FAMILIES["fastkan"](3, 0).state_dict(), "model.pt")
    Path("p.vnnlib").write_text(PROPERTY)
    Path("list.csv").write_text("model.pt,p.vnnlib,60\n")
    network = kp.load("model.pt")
    assert len(network.assumptions) > 1
    return network


def test_every_result_carries_the_assumptions(network):
    abstraction = kp.abstract(network, 0, 0.01, pieces=2)
    results = [
        kp.bounds(network, 0, 0.01),
        kp.bounds(network, 0, 0.01, pieces=2),
        kp.bounds(abstraction, 0, 0.01),
        kp.feature_effects(network, 0, 0.01),
        kp.verify(network, PROPERTY),
        kp.verify(abstraction, PROPERTY),
        kp.replay(network, PROPERTY, [0, 0, 0]),
        *compare(network, 0, 0.01, timeout=0).rows,
    ]
    for notes in [*(result.notes for result in results), kp.rewrite_property(abstraction, PROPERTY, "out.vnnlib")]:
        assert all(notes.count(line) == 1 for line in network.assumptions)
    rows = kp.certify(network, np.zeros((2, 3)), 0.001, workers=0, results="samples.csv").rows
    rows += kp.run_instances("list.csv", "verdicts.csv", workers=0).rows
    assert [all(line[:-1] in row["notes"] for line in network.assumptions) for row in rows] == [True] * 3


@pytest.mark.parametrize("errors", ["node", "inputs"])
def test_a_saved_abstraction_keeps_them(network, errors):
    kp.abstract(network, 0, 0.01, pieces=2).save("a.onnx", errors)
    assert kp.load("a.onnx").assumptions == kp.bounds("a.onnx", 0, 0.01).notes == network.assumptions
    saved = onnx.load("a.onnx")
    saved.metadata_props[0].value = json.dumps(json.loads(saved.metadata_props[0].value) | {"assumptions": [1]})
    with pytest.raises(kp.ModelError, match="damaged"):
        kp.load(saved)
    assert kp.load(Path(__file__).parents[1] / f"data/demo.{errors}.v1.onnx").assumptions == ()


@pytest.mark.parametrize(
    "line",
    [
        "bounds model.pt --radius 0.01",
        "compare model.pt --radius 0.01 --timeout 0",
        "verify p.vnnlib --network model.pt",
        "abstract model.pt --spec p.vnnlib --errors inputs -o a.onnx --pieces 2",
        "export model.pt -o a.onnx",
        "inspect model.pt",
    ],
)
def test_the_command_line_says_each_once(network, cli, line):
    outcome = cli(line)
    text = outcome.out + outcome.err
    assert outcome.code == 0 and text.count("(override with --rbf-width)") == 1
    assert all(text.count(sentence.partition(" (")[0]) == 1 for sentence in network.assumptions)
