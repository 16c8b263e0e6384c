"""An abstraction as users hold it."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import onnx
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..clock import NEVER, Deadline
from ..errors import DomainError, InputError, ModelError
from ..escaping import counted
from ..files import PathLike, write_bytes
from ..memory import out_of_memory_as_error
from ..network.boxes import one_box
from ..network.graph import Network
from ..network.marks import DOMAIN, ERROR, Restricted, marked
from ..network.plain_torch import evaluate_plainly, is_recorded, unseen
from ..numerics.interval import Interval
from ..numerics.rounding import float32_hull
from .building import Recipe, convert
from .error_bounds import ErrorBound, widened
from .float32 import in_float32
from .onnx_format import from_model, small_sources, to_model
from .onnx_graph import error_radii
from .relu_form import count_relus, from_hinges, has_only_relus, to_hinges
from .restriction import restricted

_LOWERING_PIECES = 8  # for each square and root that a restriction makes of products


@dataclass(frozen=True)
class Summary:
    """How an abstraction's pieces were spent.

    Attributes:
        allocation: ``"knapsack"`` or ``"uniform"``.
        breakpoints: ``"neuron"`` or ``"edge"``.
        sensitivities: ``"backward"`` or ``"lipschitz"``.
        units: The number of neurons or edges that were given pieces.
        pieces: The number of pieces in all.
        objective: Σ sensitivity × error on the grid, which the knapsack minimises.
        gap: How far above its optimum ``objective`` may be.
    """

    allocation: str
    breakpoints: str
    sensitivities: str
    units: int
    pieces: int
    objective: float
    gap: float


class Abstraction:
    """A ReLU network with bounded errors that covers every behaviour of a network on one box.

    Get one from ``abstract`` or ``load``. Calling it evaluates the ReLU network without its errors, and takes what a
    ``Network`` takes. A module that calls it keeps its errors and its domain, when it is loaded or exported to ONNX.

    Attributes:
        lower: The lower ends of its domain, the box on which it holds.
        upper: The upper ends.
        inputs: The number of inputs.
        outputs: The number of outputs.
        error_bound: For each output, a certified bound on |network(x) − abstraction(x)| over the whole box.
        relus: The number of ReLUs.
        summary: How the pieces were spent.
        assumptions: What was assumed in reading the network.
        notes: Sentences that say so if ``error_bound`` is large beside the output range, and why.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> net = kp.load("examples/demo.onnx")
        >>> abstraction = kp.abstract(net, -0.5, 0.5, pieces=12)
        >>> print(abs(net([0.1, 0.2]) - abstraction([0.1, 0.2])) <= abstraction.error_bound)
        [ True]
        >>> abstraction.save("demo.pwa.onnx")
    """

    def __init__(
        self,
        form: Network,
        domain: Interval,
        summary: Summary,
        error: Tensor | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        """Use :func:`kan_pwa_plugin.abstract` or :func:`kan_pwa_plugin.load` to get one."""
        self._form, self._domain, self.summary, self._error = form, domain, summary, error
        #: Sentences that say so if ``error_bound`` is large beside the output range, and why.
        self.notes = notes

    @property
    def lower(self) -> NDArray[np.float64]:
        return self._domain.lower[0].numpy().copy()

    @property
    def upper(self) -> NDArray[np.float64]:
        return self._domain.upper[0].numpy().copy()

    @property
    def inputs(self) -> int:
        return self._form.inputs

    @property
    def outputs(self) -> int:
        return self._form.outputs

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What was assumed in reading the network that this abstracts."""
        return self._form.assumptions

    @property
    def error_bound(self) -> NDArray[np.float64]:
        """For each output, a certified bound on |network(x) − abstraction(x)| over the whole box."""
        return self._bound.numpy().copy()

    @property
    def relus(self) -> int:
        return count_relus(self._form)

    def __call__(self, x: Any) -> Any:
        if not is_recorded(x):
            return self._form(x)
        if torch.compiler.is_exporting() and not torch.onnx.is_in_onnx_export():
            raise ModelError("torch.export cannot keep an abstraction's errors; export the module to ONNX")
        with unseen():
            form = hinges_of(self, float32=x.dtype != torch.float64)
            radii, ends = error_radii(form), [side[0].clone() for side in self._domain]
        rows = x.reshape(-1, self.inputs).to(torch.promote_types(x.dtype, torch.float32))
        rows = marked(DOMAIN, rows, *ends, assumptions="\n".join(self.assumptions))
        y = evaluate_plainly(form.nodes, rows, lambda i, z: marked(ERROR, z, radii[i]) if i in radii else z)
        y = y[0] if tuple(x.shape) in (form.input_shape, (self.inputs,)) else y
        return y.to(x.dtype) if x.is_floating_point() else y

    def __repr__(self) -> str:
        sizes = counted(self.inputs, "input"), counted(self.outputs, "output"), counted(self.summary.pieces, "piece")
        return f"Abstraction({', '.join(sizes)})"

    @out_of_memory_as_error()
    def restrict(self, lower: Any, upper: Any, *, products: str = "lower") -> "Abstraction":
        """The abstraction on a part of its domain, without the ReLUs that are stable there.

        Args:
            lower: The lower ends of the smaller box: one number for all inputs, or one for each.
            upper: Its upper ends.
            products: What becomes of products and normalisations that were kept exact. ``"lower"`` replaces them by
                ReLUs on the smaller box, and ``"keep"`` leaves them.

        Returns:
            An ``Abstraction`` with that box for its domain.

        Raises:
            InputError: The box or the option is malformed.
            DomainError: The box leaves the domain.

        Examples:
            >>> import kan_pwa_plugin as kp
            >>> whole = kp.abstract("examples/demo.onnx", -1, 1, pieces=100)
            >>> whole.restrict(0.1, 0.2).relus < whole.relus / 5
            True
        """
        if products not in ("lower", "keep"):
            raise InputError(f"products must be 'lower' or 'keep', not {products!r}")
        form, box = self._relu_form(), one_box(self._form, lower, upper)
        check_domain(self, box)
        with torch.no_grad():
            small, units, notes = restricted(form, box), self.summary.units, tuple[str, ...]()
            if products == "lower" and keeps_products(self):
                small, error, _, more, notes = convert(small, box, Recipe(pieces=_LOWERING_PIECES, sharp=False))
                units += more
            else:
                error = widened(self._bound, form, small, float32_hull(box))
                error = error.fmin(ErrorBound(small, float32_hull(box)).at_outputs())
        summary = replace(self.summary, units=units, pieces=units + count_relus(small))
        return Abstraction(small, box, summary, error, notes)

    @out_of_memory_as_error()
    def save(self, path: PathLike, errors: str = "node") -> None:
        """Write the abstraction as ONNX in float32, with its errors widened to cover that rounding.

        Args:
            path: The file to write. ``load`` opens it again.
            errors: ``"node"`` puts each layer's errors in a node of their own. ``"inputs"`` makes them extra inputs,
                for a verifier that knows only Gemm, Relu and Add.

        Raises:
            InputError: ``errors`` is neither of these, or the file cannot be written.
            DomainError: The abstraction has numbers too large for float32.
        """
        if errors not in ("node", "inputs"):
            raise InputError(f"errors must be 'node' or 'inputs', not {errors!r}")
        record: dict[str, Any] = {
            "lower": self.lower.tolist(),
            "upper": self.upper.tolist(),
            "summary": asdict(self.summary),
        }
        if self.assumptions:
            record["assumptions"] = self.assumptions
        if self.notes:
            record["notes"] = self.notes
        form = self._relu_form()
        if errors == "inputs":
            check_only_relus(self, 'errors="inputs"')
        with torch.no_grad():
            rounded = (
                self._float32 if errors == "inputs" else in_float32(to_hinges(form, small_sources(form)), self._domain)
            )
            if self._error is not None:
                record["error_bound"] = widened(
                    self._error, form, from_hinges(rounded), float32_hull(self._domain)
                ).tolist()
        write_bytes(path, to_model(rounded, record, errors).SerializeToString())

    def _relu_form(self) -> Network:
        return self._form

    def _check_inside(self, box: Interval) -> None:
        """Refuse boxes between ``lower`` and ``upper`` that leave the domain. None do if that is a box."""

    @cached_property
    def _bound(self) -> Tensor:
        return ErrorBound(self._form, float32_hull(self._domain)).at_outputs() if self._error is None else self._error

    @cached_property
    def _float32(self) -> Network:
        return in_float32(to_hinges(self._relu_form()), self._domain)


def build(network: Network, box: Interval, recipe: Recipe, deadline: Deadline = NEVER) -> Abstraction:
    """Abstract ``network`` on ``box`` [1, inputs]. Raises ``OutOfTime`` at the deadline."""
    form, error, spent, units, notes = convert(network, box, recipe, deadline)
    options = spent.name, recipe.breakpoints, recipe.sensitivities
    summary = Summary(*options, units, int(spent.pieces.sum()), spent.cost, spent.gap)
    return Abstraction(form, Interval(box.lower.cpu().clone(), box.upper.cpu().clone()), summary, error, notes)


def form_of(abstraction: Abstraction) -> Network:
    """For the rest of the package."""
    return abstraction._relu_form()


def hinges_of(abstraction: Abstraction, float32: bool = False) -> Network:
    """The form with dense weights on ReLUs; with ``float32``, as it is saved with its errors as inputs."""
    return abstraction._float32 if float32 else to_hinges(abstraction._relu_form())


def near(abstraction: Abstraction, boxes: Interval, products: str = "lower") -> Abstraction:
    """Restrict it to the hull of ``boxes`` [box, inputs]. A model that only has an abstraction in it stays whole."""
    if isinstance(abstraction._form, Restricted):
        return abstraction
    return abstraction.restrict(boxes.lower.amin(0), boxes.upper.amax(0), products=products)


def keeps_products(abstraction: Abstraction) -> bool:
    return not has_only_relus(abstraction._relu_form())


def check_only_relus(abstraction: Abstraction, purpose: str) -> None:
    if keeps_products(abstraction):
        raise InputError(
            f'{purpose} needs ReLUs alone, and this abstraction was made with products="keep"; '
            "restrict it to the query's box first"
        )


def network_in(subject: Network | Abstraction) -> Network:
    """What is bounded: a network, or the ReLU form of an abstraction."""
    return subject._form if isinstance(subject, Abstraction) else subject


def check_domain(abstraction: Abstraction, box: Interval) -> None:
    """Refuse boxes [box, inputs] that leave the abstraction's domain."""
    lower, upper = (side.detach().cpu().double() for side in box)
    outside = ~((lower >= abstraction._domain.lower) & (upper <= abstraction._domain.upper))
    if outside.any():
        row, i = outside.nonzero()[0].tolist()
        raise DomainError(
            f"input {i} ranges over [{lower[row, i].item()!r}, {upper[row, i].item()!r}], outside the abstraction's "
            f"domain [{abstraction.lower[i].item()!r}, {abstraction.upper[i].item()!r}]; abstract on a larger box"
        )
    abstraction._check_inside(Interval(lower, upper))


def read_abstraction(model: onnx.ModelProto) -> Abstraction:
    form, record = from_model(model)
    try:
        domain = Interval(*(torch.tensor([record[side]], dtype=torch.float64) for side in ("lower", "upper")))
        if any(side.shape != (1, form.inputs) for side in domain) or not (domain.lower <= domain.upper).all():
            raise ValueError("its domain is not a box of the right size")
        assumptions, notes = (record.get(key, []) for key in ("assumptions", "notes"))
        if not all(
            isinstance(lines, list) and all(isinstance(s, str) for s in lines) for lines in (assumptions, notes)
        ):
            raise ValueError("its assumptions or notes are not a list of sentences")
        error = torch.tensor(record["error_bound"], dtype=torch.float64) if "error_bound" in record else None
        if error is not None and (error.shape != (form.outputs,) or not (error >= 0).all()):
            raise ValueError("its error bound is not a size for each output")
        form = replace(form, assumptions=tuple(assumptions))
        return Abstraction(form, domain, Summary(**record["summary"]), error, tuple(notes))
    except (KeyError, TypeError, ValueError) as cause:
        raise ModelError(f"this abstraction is damaged or was edited ({cause}); abstract the model again") from cause
