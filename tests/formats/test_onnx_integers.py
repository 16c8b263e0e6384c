"""Whole numbers that depend on the input, far from where a reading is compared with onnxruntime."""

import numpy as np
import pytest

from kan_pwa_plugin.errors import ModelError
from kan_pwa_plugin.formats.onnx import network_from_onnx
from kan_pwa_plugin.formats.onnx.replay import Session
from tests.formats.onnx_tools import parsed

X = np.arange(-600, 600).reshape(-1, 3) / 2 + 0.125


@pytest.mark.parametrize("divisor", [49, -49, 64])
@pytest.mark.parametrize(
    ("body", "kind"),
    [
        ("i = Cast<to=7>(x) d = Div(i, c)", "int64"),
        ("i = Cast<to=7>(x) d = Mod(i, c)", "int64"),
        ("i = Cast<to=7>(x) d = Mod<fmod=1>(i, c)", "int64"),
        ("i = Cast<to=7>(x) h = Div(x, c) d = CastLike(h, i)", "float"),
        ("i = Floor(x) h = Div(i, c) d = Floor(h)", "float"),
        ("i = Floor(x) d = Mod<fmod=1>(i, c)", "float"),
    ],
)
def test_division(body, kind, divisor):
    model = parsed(f"{body} y = Cast<to=1>(d)", f"{kind} c = {{{divisor}}}")
    np.testing.assert_allclose(network_from_onnx(model)(X), Session(model.SerializeToString())(X), atol=1e-9)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("d = Cast<to=3>(x)", "may not fit in int8"),
        ("g = Greater(x, c) i = Cast<to=7>(g) n = Neg(i) d = Cast<to=2>(n)", "may not fit in uint8"),
        ("i = Cast<to=7>(x) d = Div(i, i)", "divides integers"),
        ("i = Cast<to=7>(x) d = ReduceMean(i, axis)", "rounds its result"),
    ],
)
def test_refusals(body, message):
    with pytest.raises(ModelError, match=message):
        network_from_onnx(parsed(f"{body} y = Cast<to=1>(d)", "float c = {100}, int64[1] axis = {1}"))
