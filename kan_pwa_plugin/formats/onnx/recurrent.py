"""Handlers of LSTM, GRU and plain recurrent layers, unrolled over a sequence of fixed length."""

from collections.abc import Callable

import numpy as np

from .call import Call, Handler
from .forms import Unreadable, as_forms
from .linear import matrix_product

_USUAL = {"LSTM": ["Sigmoid", "Tanh", "Tanh"], "GRU": ["Sigmoid", "Tanh"], "RNN": ["Tanh"]}

# A cell takes its activations, the input's share of each gate, its states, and a function that gives a state's share.


def _lstm(
    call: Call, ops: list[str], given: list[np.ndarray], states: list[np.ndarray], share: Callable[..., np.ndarray]
) -> list[np.ndarray]:
    hidden, memory = states
    into, out, keep, new = (call(ops[k // 3], call("Add", own, share(hidden, k))) for k, own in enumerate(given))
    memory = call("Add", call("Mul", keep, memory), call("Mul", into, new))
    return [call("Mul", out, call(ops[2], memory)), memory]


def _gru(
    call: Call, ops: list[str], given: list[np.ndarray], states: list[np.ndarray], share: Callable[..., np.ndarray]
) -> list[np.ndarray]:
    (hidden,) = states
    keep, reset = (call(ops[0], call("Add", given[k], share(hidden, k))) for k in (0, 1))
    past = (
        call("Mul", reset, share(hidden, 2))
        if call.get("linear_before_reset")
        else share(call("Mul", reset, hidden), 2)
    )
    new = call(ops[1], call("Add", given[2], past))
    return [call("Add", new, call("Mul", keep, call("Sub", hidden, new)))]


def _rnn(
    call: Call, ops: list[str], given: list[np.ndarray], states: list[np.ndarray], share: Callable[..., np.ndarray]
) -> list[np.ndarray]:
    return [call(ops[0], call("Add", given[0], share(states[0], 0)))]


def _unrolled(call: Call) -> tuple[np.ndarray, ...]:
    """The outputs [step, direction, batch, size], and then each last state [direction, batch, size]."""
    x, weights, recurrences, lengths = call.x, call.constant(1), call.constant(2), call.constant(4)
    if call.get("layout") or call.get("clip") or call.get("input_forget") or call.input(7) is not None:
        raise Unreadable("it has a layout, clipping, coupled gates or peepholes, which PyTorch's layers do not")
    if lengths is not None and (lengths != len(x)).any():
        raise Unreadable("its sequences differ in length; pad them to one length")
    usual, size = _USUAL[call.op], recurrences.shape[-1]
    ops = [name.decode() for name in call.get("activations", [])] or usual * len(weights)
    if not set(ops) <= {"Sigmoid", "Tanh", "Relu"}:
        raise Unreadable(f"its activations are {', '.join(ops)}, and must be Sigmoid, Tanh or Relu")
    biases = call.constant(3, default=np.zeros((len(weights), 2 * weights.shape[1]))).reshape(len(weights), 2, -1, size)
    outputs, finals = [], []
    for side, (weight, recurrence, bias) in enumerate(zip(weights, recurrences, biases, strict=True)):

        def share(
            state: np.ndarray, gate: int, matrix: np.ndarray = recurrence, shift: np.ndarray = bias[1]
        ) -> np.ndarray:
            return call("Add", matrix_product(call, state, matrix[gate * size : (gate + 1) * size].T), shift[gate])

        blank = np.zeros((len(weights), x.shape[1], size))
        states = [call.input(5 + k, blank)[side] for k in range(1 + (call.op == "LSTM"))]
        order, steps = -1 if side or call.get("direction") == "reverse" else 1, []
        for row in x[::order]:
            gates = np.split(call("Add", matrix_product(call, row, weight.T), bias[0].ravel()), len(bias[0]), -1)
            states = {"LSTM": _lstm, "GRU": _gru, "RNN": _rnn}[call.op](
                call, ops[side * len(usual) :], gates, states, share
            )
            steps.append(as_forms(states[0]))
        outputs.append(np.stack(steps[::order]))
        finals.append(np.stack([as_forms(state) for state in states]))
    return np.stack(outputs, 1), *np.stack(finals, 1)


HANDLERS: dict[str, Handler] = dict.fromkeys(_USUAL, _unrolled)
