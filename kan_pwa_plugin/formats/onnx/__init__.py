"""Read an ONNX model by what it computes, whichever nodes its exporter chose.

``trace`` runs the graph on forms (``atoms``) in place of numbers, with one handler per operator (``elementwise``,
``linear``, ``movement``, ``normalisation``, ``windows``, ``softmax``, ``recurrent``). ``assemble`` turns the atoms that
the output needs into nodes, and ``check`` compares the result with onnxruntime.
"""

import numpy as np
import onnx

from ...errors import ModelError
from ...network.graph import Network
from ..breaks import noting_jumps
from .abstractions import restricted, runnable
from .assemble import assemble
from .check import compare
from .file import ASSUMPTIONS, read_model, serialise
from .joining import joined
from .replay import Session
from .signature import signature_of
from .trace import trace

__all__ = ["network_from_onnx", "read_model"]


def network_from_onnx(model: onnx.ModelProto, replayed: onnx.ModelProto | None = None) -> Network:
    """The network that a self-contained model computes. Raises ModelError unless onnxruntime agrees with it.

    It is a ``Restricted`` one if the model holds an abstraction.
    ``replayed`` is the same model in another floating type, which onnxruntime then runs in its place.
    """
    model, replayed = joined(model), replayed and joined(replayed)
    original = serialise(runnable(model if replayed is None else replayed))
    signature = signature_of(model)
    inherited = [
        line for entry in model.metadata_props if entry.key == ASSUMPTIONS for line in entry.value.splitlines()
    ]
    try:
        with np.errstate(all="ignore"):
            atoms, output, logits = trace(model, signature)
            network = Network(
                assemble(atoms, output, signature.shape), (*inherited, *sorted(atoms.assumptions)), original
            )
    except (RecursionError, MemoryError) as error:
        raise ModelError("the model is too deep or too large to read") from error
    network.check_finite()
    if atoms.folded_before_test:
        network = noting_jumps(network)
    if not compare(network, Session(original)):
        note = "The model is undefined at every input tried, so its reading could not be compared with onnxruntime."
        network = network.assuming(note)
    if atoms.domains:
        return restricted(network, atoms)
    if logits is not None:
        object.__setattr__(network, "logits", Network(assemble(atoms, logits, signature.shape)))
    return network
