"""Run an ONNX model in onnxruntime on flat rows, whatever batch size, shape and type it declares."""

import math

import numpy as np
import onnx
import onnxruntime

from ...errors import InputError, ModelError
from .signature import signature_of

_ROWS_AT_ONCE = 256


class _RunFailed(ModelError):
    """onnxruntime rejected one run."""


class Session:
    """A loaded model. Calling it maps [batch, inputs] to float64 [batch, outputs].

    Inputs are first rounded to the model's own type, ``signature.dtype``.
    """

    def __init__(self, model_bytes: bytes) -> None:
        self.signature = signature_of(onnx.ModelProto.FromString(model_bytes))
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        # Some fusions match constants only approximately, and the graph as written is what counts.
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        try:
            self._session = onnxruntime.InferenceSession(model_bytes, options, providers=["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's exceptions have no common base.
            advice = "" if self.signature.dtype is np.float32 else " (it lacks many operators except in float32)"
            raise ModelError(f"onnxruntime cannot load the model{advice}: {error}") from error

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x, inputs = np.asarray(x), math.prod(self.signature.shape)
        if x.ndim < 2 or math.prod(x.shape[1:]) != inputs:
            raise InputError(f"the model takes [batch, {inputs}] inputs, not {list(x.shape)}")
        with np.errstate(over="ignore"):
            rows = x.reshape(len(x), inputs).astype(self.signature.dtype)
        if self.signature.rows is not None or len(rows) < 2:
            return self._in_batches(rows, self.signature.rows or 1)
        try:
            return self._in_batches(rows, min(len(rows), _ROWS_AT_ONCE))
        except _RunFailed:
            # A traced model may declare a dynamic batch and yet have its example's single row built in.
            return self._in_batches(rows, 1)

    def _in_batches(self, rows: np.ndarray, size: int) -> np.ndarray:
        padded = np.resize(rows, (max(math.ceil(len(rows) / size), 1) * size, rows.shape[1]))
        return np.concatenate([self._run(part) for part in np.split(padded, len(padded) // size)])[: len(rows)]

    def _run(self, rows: np.ndarray) -> np.ndarray:
        try:
            (y,) = self._session.run(None, {self.signature.name: rows.reshape(self.signature.shape_for(len(rows)))})
        except Exception as error:
            raise _RunFailed(f"onnxruntime cannot run the model: {error}") from error
        if np.size(y) % len(rows):
            raise ModelError(f"the model mixes the rows of a batch: {len(rows)} rows give {np.size(y)} numbers")
        return np.asarray(y, dtype=np.float64).reshape(len(rows), -1)
