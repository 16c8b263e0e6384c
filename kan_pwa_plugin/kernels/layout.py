"""The flat arrays that the kernels work on.

A node's neurons are numbered through all nodes, with each node padded to whole vectors. A *feature* is one function of
one neuron: row 0 is the neuron itself, and the later rows are the basis functions of its outgoing curves. The feature
in row r of neuron i of a node is at ``FEATURE + r · STRIDE + i``.
"""

from typing import Any, NamedTuple, TypeAlias

#: A flat NumPy array, or a two-dimensional one where it is indexed so.
Array: TypeAlias = Any

LANES = 8

# The columns of Program.nodes. Its last row holds the ends of the ranges that the columns start.
NEURON, SIZE, FEATURE, STRIDE, ROWS, TERM, BLOCK, KINK, KINKS, CURVED, TIGHTEN, SITE, READ = range(13)
# And for a product: 1, its factors, and where its normalisation's epsilon and centring are in the data, or −1. CUT
# marks a node with curves that is a product or linear in one.
PRODUCT, LEFT, RIGHT, NORM, CUT, COLUMNS = range(13, 19)
# The values of CURVED: even cells, or cells that grow with the neuron's value, as suits 1/√z.
EVEN, GRADED = 1, 2
# The columns of Program.terms: each is a matrix [reader's size, LENGTH] on consecutive features of one source.
SOURCE, FIRST, LENGTH, WEIGHT = range(4)
# The columns of Program.blocks: each is one basis. A neuron's data begin at DATA + neuron · STEP.
KIND, ROW, COUNT, DATA, STEP, BREAKS, DEGREE = range(7)
GAUSSIAN, PIECES, SILU, SIGMOID, TANH, SQUARE, INVERSE_ROOT = range(7)
# The columns of Work.grids: a neuron's value in row r at point p is at TABLE + r · DOWN + p · ALONG.
TABLE, DOWN, ALONG, POINTS = range(4)
# The ways of choosing slopes in a backward pass.
CHORDS, TANGENTS, OFFSETS = range(3)
# How hard to work on a hidden range. A positive number stands for so many steps of ascent.
KEEP, INTERVALS, PASSES = -2, -1, 0

#: The most points in a neuron's grid, besides its kinks.
MOST_POINTS = 1024
#: The planes that the bundle method keeps.
PLANES = 14
#: The rows of memory that the semidefinite ascent needs.
ASCENT_ROWS = 25


class Program(NamedTuple):
    """A network of layers and products."""

    nodes: Array
    terms: Array
    blocks: Array
    weights: Array
    #: The parameters of the bases, and the kinks [neuron, kink] that go into grids.
    data: Array
    #: For each neuron: its bias, the ends of its error and of its limits, and where its curves bend.
    bias: Array
    least_error: Array
    most_error: Array
    lowest: Array
    highest: Array
    support_start: Array
    support_end: Array
    #: For each node, the length over which its curves change shape.
    scale: Array
    #: As ``Relaxation.rounding``.
    rounding: float


class Work(NamedTuple):
    """One thread's memory, about one box."""

    #: For each neuron: its range, the sum of its terms' magnitudes, the width that its sources can deliver, and its
    #: multiplier and offset in the last pass.
    lower: Array
    upper: Array
    size: Array
    interval_width: Array
    multiplier: Array
    offset: Array
    #: For each neuron, in the last pass: the least of its line, how far that varies, and the point of the least.
    least: Array
    height: Array
    chosen: Array
    grids: Array
    table: Array
    #: For each feature: its coefficient in the last pass, its interpolation error, largest magnitude and variation.
    coefficient: Array
    error: Array
    peak: Array
    variation: Array
    #: For each feature: its chord's slope, its slope in the middle of the range, and how far it is below the chord
    #: there.
    chord: Array
    tangent: Array
    sag: Array
    scratch: Array
    #: For each node: whether the last pass reached it, where its table ends, and its grid points to a feature length.
    reached: Array
    table_end: Array
    density: Array
    #: And the fewest cells in a grid.
    fewest: Array
    #: And whether it is a product whose planes miss it by a fair part of its range.
    loose: Array
    #: And whether passes use only its range.
    cut: Array
    #: The bundle method: [plane, neuron] supergradients and chosen points, [plane, plane] their products, and
    #: [row, neuron or plane] its vectors.
    gradients: Array
    choices: Array
    gram: Array
    vectors: Array
    #: [neuron, input] how far each input moves a hidden neuron, if the inputs are being split.
    reach: Array


class Lifted(NamedTuple):
    """One box of ``semidefinite.lifting.Lifting``. The last axis of the first three is padded to whole vectors."""

    #: [neuron, row, point], [hidden, symbol], [unknown, hidden] and [hidden].
    table: Array
    model: Array
    mixing: Array
    centre: Array
    #: [neuron, residual] the symbols, and [neuron, feature] the positions among the kept features, or −1.
    columns: Array
    slots: Array
    products: Array
    left: Array
    right: Array
    free: Array
