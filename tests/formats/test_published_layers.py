"""Convolutions, pooling, softmax, recurrent layers, look-ups and several tensors, against the torch modules."""

import io

import numpy as np
import onnx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from torch import nn
from torch.nn import functional

import kan_pwa_plugin as kp
from kan_pwa_plugin.formats.onnx.assemble import _sparse
from kan_pwa_plugin.network.sparse import Sparse
from tests.families.models import Apply
from tests.tools import AMPLE, assert_contains, attained, box_of, width


def read_and_bounded(module, shape, radius=0.1):
    module = module.eval()
    network, x = kp.load(module, example_input=torch.rand(2, *shape)), torch.randn(9, *shape).double()
    module = module.double()
    assert torch.allclose(network(x), module(x).flatten(1), atol=1e-6)
    box = box_of(network, x[0].flatten() - radius, x[0].flatten() + radius)
    result = kp.bounds(network, *(side[0] for side in box))
    assert_contains(result, *attained(lambda z: module(z.view(-1, *shape)).flatten(1), box, 100, 5), 1e-6)
    return network, result


WINDOWS = {
    "stride, groups": (lambda: nn.Conv2d(2, 4, (3, 2), 2, 1, groups=2), (2, 5, 4)),
    "dilation, reflect": (lambda: nn.Conv2d(2, 1, 2, padding=2, dilation=2, padding_mode="reflect"), (2, 4, 3)),
    "same, circular": (lambda: nn.Conv1d(2, 2, 3, padding="same", padding_mode="circular", bias=False), (2, 5)),
    "replicate": (lambda: nn.Conv1d(1, 2, 3, 2, 2, padding_mode="replicate"), (1, 5)),
    "same, even": (lambda: nn.Conv1d(1, 1, 4, padding="same"), (1, 5)),
    "average with padding": (lambda: nn.AvgPool2d(3, 2, 1), (1, 4, 5)),
    "average without it": (lambda: nn.AvgPool2d(3, 2, 1, ceil_mode=True, count_include_pad=False), (1, 4, 6)),
    "maximum": (lambda: nn.MaxPool2d(3, 2, 1, ceil_mode=True), (1, 4, 5)),
    "dilated maximum": (lambda: nn.MaxPool1d(2, 1, dilation=2), (2, 5)),
    "adaptive average": (lambda: nn.AdaptiveAvgPool2d((2, 3)), (1, 5, 4)),
    "global average": (lambda: nn.AdaptiveAvgPool2d(1), (2, 3, 3)),
    "adaptive maximum": (lambda: nn.AdaptiveMaxPool1d(2), (1, 5)),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_windows(name):
    make, shape = WINDOWS[name]
    read_and_bounded(nn.Sequential(nn.Tanh(), make()), shape)


class ConvolutionalKan(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.splines, self.base = nn.Conv2d(3 * inputs, outputs, 3, padding=1), nn.Conv2d(inputs, outputs, 3, padding=1)

    def forward(self, x):
        bumps = (-((x.unsqueeze(-1) - torch.tensor([-1.0, 0, 1])) ** 2)).exp().moveaxis(-1, 2)
        return self.splines(bumps.flatten(1, 2)) + self.base(functional.silu(x))


@pytest.mark.parametrize("costly", [0, 2**25])
def test_a_convolutional_kan_keeps_its_weights_shared(costly, monkeypatch, torch_only):
    monkeypatch.setattr("kan_pwa_plugin.network.graph._COSTLY_SPARSE_NODE", costly)
    module = nn.Sequential(ConvolutionalKan(1, 2), ConvolutionalKan(2, 2), nn.Flatten(), nn.Linear(288, 2))
    network, result = read_and_bounded(nn.Sequential(*module[:2], nn.SiLU(), *module[2:]), (1, 12, 12), 0.02)
    shared = [
        operator for incoming in network.incoming for operator in incoming.values() if isinstance(operator, Sparse)
    ]
    assert len(shared) == 2 and all(len(operator.weight) <= 2 * 2 * 9 + 1 for operator in shared)
    assert width(result) < 1


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_a_sparse_operator_is_its_matrix(seed, size):
    random = np.random.default_rng(seed)
    edges = np.zeros((40, 7, 1), bool)
    edges[random.integers(40, size=(3, 7)), np.arange(7)] = True
    matrix = torch.from_numpy((edges * random.integers(-2, 3, (40, 7, size))).reshape(40, -1).astype(float))
    operator = _sparse(sparse.csc_array(matrix.numpy()), np.ones(7 * size, bool), size)
    x, y = torch.randn(2, 3, 7 * size).double(), torch.randn(2, 3, 40).double()
    assert torch.equal(operator.dense(), matrix) and torch.equal(
        operator.plus(operator).absolute.dense(), 2 * matrix.abs()
    )
    assert torch.allclose(operator.apply(x), x @ matrix.T) and torch.allclose(operator.rmatvec(y), y @ matrix)
    assert torch.allclose(operator.collect(operator.edges(7).sum(-1)), matrix.sum(1))


@pytest.mark.parametrize("classes", [2, 4, 70])
@pytest.mark.parametrize("head", [nn.Softmax, nn.LogSoftmax])
def test_softmax(head, classes):
    _, result = read_and_bounded(nn.Sequential(nn.Linear(3, classes), head(1)), (3,))
    assert classes > 64 or (result.upper <= (head is nn.Softmax) + 1e-6).all()


def test_probabilities_of_independent_logits_are_nearly_exact():
    result = kp.bounds(kp.load(nn.Softmax(1), example_input=torch.rand(1, 3)), -1, 1)
    exact = torch.tensor([[-1.0, 1, 1], [1, -1, -1]]).softmax(1)[:, 0].numpy()
    assert_contains(result, exact[0] + 1e-7, exact[1] - 1e-7)
    assert width(result) < 1.01 * (exact[1] - exact[0])


def test_classes_are_compared_by_their_logits():
    logits = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 3))
    network, x = kp.load(nn.Sequential(logits, nn.Softmax(1))), np.random.default_rng(0).normal(size=(12, 2))
    ours, theirs = (kp.certify(model, x, 0.3, workers=0).rows for model in (network, logits))
    assert [row["status"] for row in ours] == [row["status"] for row in theirs]
    assert np.allclose([row["margin"] for row in ours], [row["margin"] for row in theirs], atol=1e-3)
    box = "".join(f"(declare-const X_{i} Real)(assert (>= X_{i} -0.01))(assert (<= X_{i} 0.01))" for i in range(2))
    box += "".join(f"(declare-const Y_{j} Real)" for j in range(3))
    low, _, high = network([0, 0]).argsort()
    for claim, verdict in (
        (f"(>= Y_{low} Y_{high})", "unsat"),
        (f"(<= Y_{low} Y_{high})", "sat"),
        (f"(<= Y_{low} 0)", "unsat"),
    ):
        assert kp.verify(network, f"{box}(assert {claim})", **AMPLE).verdict == verdict


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
def test_recurrent_layers_in_both_directions(kind):
    read_and_bounded(_Outputs(kind), (3, 2), 0.02)


class _Outputs(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.memory = kind(2, 2, batch_first=True, bidirectional=True)

    def forward(self, x):
        return self.memory(x)[0]


TABLE = torch.tensor([0.0, 2.0, -1.0, 0.5, 3.0])


def _spline(cell_of):
    def spline(x):
        place, table = x + 2, TABLE.to(x.dtype)
        cell = cell_of(place).long()
        return table[cell] + (table[cell + 1] - table[cell]) * (place - cell)

    return spline


def _scattered(x):
    place = (x + 2).clamp(0, 3.999)
    cell = place.floor().long()
    rows, shares = torch.cat([cell, cell + 1], 1), torch.cat([cell + 1 - place, place - cell], 1)
    return x.new_zeros(x.shape[0], 5).scatter(1, rows, shares) @ TABLE.to(x.dtype)[:, None]


@pytest.mark.parametrize(
    "function",
    [
        _spline(lambda place: place.floor().clamp(0, 3)),
        _spline(lambda place: place.long().clamp(0, 3)),
        _spline(lambda place: torch.searchsorted(torch.arange(1, 4, dtype=place.dtype), place, right=True)),
        _spline(lambda place: torch.bucketize(place, torch.arange(1, 4, dtype=place.dtype), right=True)),
        _scattered,
    ],
)
def test_a_spline_is_bounded_exactly_however_it_finds_its_cell(function):
    result = kp.bounds(kp.load(Apply(function), example_input=torch.rand(2, 1)), -1.5, 1.5)
    assert_contains(result, -1, 2)
    assert width(result) < 3.001


def test_an_embedding_is_exact_on_a_box_that_fixes_its_index():
    table = nn.Embedding(3, 2)
    network = kp.load(nn.Sequential(Apply(lambda x: x[:, 0].long()), table), example_input=torch.rand(2, 1))
    result, row = kp.bounds(network, 1, 1), table.weight[1].detach().double().numpy()
    assert np.allclose([result.lower, result.upper], row) and any("within its table" in note for note in result.notes)


class Pair(nn.Module):
    def forward(self, place, time):
        return (place.sum(1, keepdim=True) * time).tanh(), place - time


@pytest.mark.parametrize("as_onnx", [False, True])
def test_several_inputs_and_outputs_lie_side_by_side(as_onnx):
    example, file = (torch.rand(1, 2), torch.rand(1, 1)), io.BytesIO()
    torch.onnx.export(Pair(), example, file, dynamo=False)
    network = kp.load(onnx.load_from_string(file.getvalue())) if as_onnx else kp.load(Pair(), example_input=example)
    assert np.allclose(network([1, 2, 0.25]), [np.tanh(0.75), 0.75, 1.75])
    tensors = "(declare-input P real [1,2])(declare-input T real [1,1])"
    tensors += "(declare-output A real [1,1])(declare-output B real [1,2])"
    ends = "".join(
        f"(assert (>= {x} {low}))(assert (<= {x} {low + 1}))"
        for x, low in (("P[0,0]", 0), ("P[0,1]", 4), ("T[0,0]", 1))
    )
    for limit, verdict in (3.9, "sat"), (4.1, "unsat"):
        text = f"(vnnlib-version <2.0>)(declare-network f {tensors}){ends}(assert (>= B[0,1] {limit}))"
        assert kp.verify(network, text, **AMPLE).verdict == verdict


def test_a_failed_export_prints_nothing_and_a_batch_statistic_is_named(capfd):
    with pytest.raises(kp.ModelError):
        kp.load(Apply(torch.special.bessel_j0), example_input=torch.rand(2, 2))
    assert capfd.readouterr() == ("", "")
    with pytest.raises(kp.ModelError, match="other samples of its batch"):
        kp.load(Apply(lambda x: x / (1 + x.max() - x.min())), example_input=torch.rand(2, 3))


def test_the_input_width_is_one_on_which_the_module_runs():
    class Layer(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight, self.norm = nn.Parameter(torch.randn(6, 4)), nn.BatchNorm1d(6)

        def forward(self, x):
            return self.norm(x.sin() @ self.weight.T)

    assert kp.load(Layer()).inputs == 4


def test_the_logarithm_of_a_tiny_probability_is_not_capped():
    network = kp.load(Apply(lambda x: (2 * x.softmax(1)).log()), example_input=torch.rand(1, 3))
    assert network([-200.0, 200, 0])[0] == pytest.approx(np.log(2) - 400)


def test_a_bare_recurrent_layer_gives_its_final_state_too():
    layer, x = nn.GRU(2, 3, batch_first=True), torch.randn(4, 2, 2)
    steps, last = layer(x)
    network = kp.load(layer, example_input=x[:1])
    assert torch.allclose(network(x.flatten(1)), torch.cat([steps.flatten(1), last[0]], 1), atol=1e-5)


def test_a_module_may_take_nothing_but_indices():
    table, indices = nn.Embedding(5, 2), torch.tensor([[1, 2], [4, 0]])
    assert torch.allclose(kp.load(table, example_input=indices)(indices.float()), table(indices).flatten(1))
    assert kp.load(nn.Linear(2, 1), example_input=indices).inputs == 2


def test_nor_is_one_that_is_scaled_up():
    scaled = kp.load(Apply(lambda x: x.softmax(1) * 2.0**60), example_input=torch.rand(1, 3))
    assert np.log(scaled([-200.0, 200, 0])[0]) == pytest.approx(60 * np.log(2) - 400)
