"""Reading a module of unknown type from its ONNX export."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from ...errors import ModelError
from ...network.graph import Network
from .authorship import author_of
from .graph_equivalence import alike
from .module_copy import working_copy
from .probe import check_agreement, check_breaks, probes, running_in, runs
from .rewrites import Rewrite
from .trace_checks import WriteBack, check_traceable

NEAR_SCALES, TOLERANCE = (0.1, 0.3, 1.0, 3.0), 1e-4
# A trace must match far out too. Float32 leaves too few digits to go as far.
_FAR_SCALES = {torch.float64: (1.0, 10.0, 30.0, 100.0, 1e3, 1e4, 1e6), torch.float32: (1.0, 10.0, 30.0, 100.0, 1e3)}
_UNROUNDED = 1e-12
_OPSET = 17


def traced(module: nn.Module, example: Tensor, dtype: torch.dtype) -> Network:
    """Read a module whose own type is ``dtype``. Constants fold in float64 if that leaves the function the same."""
    name = type(module).__name__
    network, dtype = _read_double(module, example) if dtype == torch.float64 else _read_single(module, example)
    _check_rows(module, example.to(dtype))
    twin = _quiet_copy(module, dtype)
    for scales in NEAR_SCALES, _FAR_SCALES[dtype]:
        check_agreement(network, twin, probes(example.to(dtype), scales), TOLERANCE)
    check_breaks(network, twin, example.to(dtype), TOLERANCE)
    if dtype != torch.float64:
        note = f"{name} could not be traced in float64, so its constants are taken as float32 computes them."
    else:
        try:
            check_agreement(network, twin, probes(example, NEAR_SCALES), _UNROUNDED)
            return network
        except ModelError:
            note = f"{name} is taken as its ONNX export, which rounds some constants, such as a slope or an epsilon."
    return network.assuming(note)


def _check_rows(module: nn.Module, example: Tensor) -> None:
    """The network is read from a trace of one row. A trace of two shows whether rows are mixed."""
    from ..onnx.rows import MixedRows
    from ..onnx.signature import signature_of
    from ..onnx.trace import check_rows

    pair = torch.cat([example[:1]] * 2)
    if not runs(_quiet_copy(module, pair.dtype), pair):
        return
    model = _exported(module, pair, rows=2)
    try:
        check_rows(model, replace(signature_of(model), shape=tuple(pair.shape[1:]), rows=2, batched=True))
    except MixedRows as error:
        raise ModelError(
            f"{type(module).__name__}'s output for one sample depends on the other samples of its batch, or on its "
            f"place there, so it is no function of one input: {error}"
        ) from error


def _read_single(module: nn.Module, example: Tensor) -> tuple[Network, torch.dtype]:
    """The float32 export is the network's ``original`` either way."""
    from ..onnx import network_from_onnx

    single = _exported(module, example.float())
    try:
        if alike(single, double := _exported(module, example)):
            return network_from_onnx(double, single), torch.float64
    except ModelError:
        pass
    return network_from_onnx(single), torch.float32


def _read_double(module: nn.Module, example: Tensor) -> tuple[Network, torch.dtype]:
    """onnxruntime lacks many operators in float64, and then runs a float32 export instead."""
    from ..onnx import network_from_onnx

    double = _exported(module, example)
    try:
        return network_from_onnx(double), torch.float64
    except ModelError as error:
        try:
            return network_from_onnx(double, _exported(module, example.float())), torch.float64
        except ModelError:
            raise error from None


def _quiet_copy(module: nn.Module, dtype: torch.dtype) -> nn.Module:
    twin = working_copy(module, dtype)
    for part in twin.modules():
        if author_of(part) == "MultKAN":
            vars(part)["save_act"] = False  # statistics over the batch, which pykan keeps for its plots
    return twin


def _exported(module: nn.Module, example: Tensor, rows: int = 1) -> onnx.ModelProto:
    """Export a copy in the example's type to ONNX in memory."""
    twin, file = _quiet_copy(module, example.dtype), io.BytesIO()
    check_traceable(twin, example, exported=True)
    try:
        with running_in(example.dtype), Rewrite(), WriteBack(), _silence():
            row = example[:rows].clone()  # the forward pass may change its input
            options: dict[str, Any] = {"input_names": ["x"], "output_names": ["y"], "opset_version": _OPSET}
            torch.onnx.export(twin, (row,), file, dynamo=False, **options)  # type: ignore[arg-type]
        return onnx.load_from_string(file.getvalue())
    except Exception as error:  # The exporters raise many unrelated types.
        reason, cause = str(error).strip().partition("\n")[0], error
    advice = "export it yourself, or describe its layers with register_basis"
    if find_spec("onnxscript") is None:
        advice = f"`pip install onnxscript` lets PyTorch's dynamo exporter try too; or {advice}"
    else:
        with suppress(Exception), running_in(example.dtype), _silence():
            program = torch.onnx.export(
                _quiet_copy(module, example.dtype),
                (example[:rows].clone(),),
                dynamo=True,
                optimize=False,
                verbose=False,
            )
            return program.model_proto  # type: ignore[union-attr]
    raise ModelError(
        f"{type(twin).__name__} is not a known KAN and cannot be exported to ONNX ({reason}); {advice}"
    ) from cause


@contextmanager
def _silence() -> Iterator[None]:
    """An exporter that fails prints its whole graph, and the dynamo exporter logs much else."""
    printer, level = torch._C._jit_onnx_log, logging.root.manager.disable
    vars(torch._C)["_jit_onnx_log"] = lambda *_: None  # it writes from C++, past sys.stdout, and has no switch
    logging.disable(logging.ERROR)
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)
        vars(torch._C)["_jit_onnx_log"] = printer
