"""The tuning constants of bounding and search. They trade time against tightness, and none can make a bound wrong.

Engines read ``SETTINGS`` when they run, so an experiment or a test can assign to a field. The values were chosen on the
benchmark networks. How hard each method works is in ``propagation.methods``. A comment covers the fields below it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(slots=True)
class Settings:
    # ---- Grids
    #: The fewest cells in a neuron's grid.
    fewest_cells: int = 8
    #: With few basis functions more cells cost next to nothing. So a grid gets at least this many cells, divided by
    #: the node's basis functions, up to ``cheap_grid_cells``.
    cheap_grid_elements: int = 2**12
    cheap_grid_cells: int = 48
    #: Beyond so many feature lengths a grid stops growing, and its interpolation error grows instead.
    longest_grid: int = 64
    #: From so many basis functions on one node's neurons, arithmetic costs more than the calls that do it.
    wide_node: int = 256
    #: The grids of such hidden nodes are thinned by this factor: relaxing them loses far more than a coarse grid does.
    wide_density: float = 0.5
    #: Cells to a feature length in the bounds of a trainable module.
    training_density: float = 2.0

    # ---- Affine arithmetic
    #: A form this many times as wide as its node's range is replaced by that range.
    outgrown_form: float = 4.0
    #: Elementwise nodes that are wider than this get no form and no backward pass of their own.
    widest_form: int = 160
    #: On ranges up to so many feature lengths, one affine pass replaces the backward passes for hidden ranges.
    #: Without a wide node it is half as many, since the passes are a little tighter and then cost little more.
    short_range: float = 0.6
    #: A node is costly if its size times the network's basis functions is above this. Its range then gets no ascent,
    #: and the affine pass serves up to ``costly_short_range``.
    costly_node: int = 2**17
    costly_short_range: float = 2.0
    #: A range of this width, relative to its size, is a constant's. No backward pass is spent on it.
    constant_width: float = 1e-9
    #: Constants are folded in a network of at least so many neurons, whose dense layers have at most so many weights.
    fewest_folded: int = 512
    largest_folded: int = 2**25
    #: Above this, a convolution's range comes from patches, and no dense form of it is made.
    costly_sparse_node: int = 2**25
    #: Patches go back through a node if their coefficients there, for all entries, are at most so many.
    largest_patches: int = 2**25
    #: About how many coefficients of patches are held at one time.
    patch_elements: int = 2**19
    #: How many constraints an affine bound takes in, the most violated first.
    constraint_rounds: int = 2
    #: The cells on which a cubic is fitted, and the slots for fits in a neuron's cache.
    cubic_cells: int = 32
    cubic_slots: int = 2**13

    # ---- The ascent on the slopes
    #: With a goal, the ascent stops after at least so many steps, once the last ``ascent_window`` steps have closed
    #: less than ``ascent_progress`` of the gaps.
    ascent_fewest_steps: int = 6
    ascent_window: int = 3
    ascent_progress: float = 0.05
    #: The first step for a quadratic cut's multiplier, relative to its size.
    cut_step: float = 0.5
    #: The planes that the bundle method keeps, and the active-set iterations for each of its steps.
    bundle_planes: int = 14
    bundle_solves: int = 6
    #: The factors on the step length after a step that rose as expected, and after one that fell.
    bundle_growth: float = 3.0
    bundle_shrinkage: float = 0.7

    # ---- The semidefinite bound
    #: It runs where the linear bound may be loose by this share of its distance from the value at the box's middle.
    semidefinite_gap: float = 0.01
    #: The most hidden neurons with which it runs.
    semidefinite_most_hidden: int = 512
    #: This share of the features' effect on the hidden neurons is left to the noise.
    neglected_features: float = 3e-4
    #: And so are the free symbols that together move a hidden neuron by this share of its range, on average.
    neglected_symbols: float = 5e-3
    #: A product that strays from its planes by this share of its range is taken as independent of its factors.
    released_product: float = 0.35
    #: The cells on which the curves of a wide elementwise node are fitted by cubics.
    outer_cells: int = 32
    #: The grid points a neuron on which its parameters are chosen.
    smoothed_points: int = 32
    #: Adam's learning rate at the first and the last step, and the decay of its two moments.
    first_rate: float = 0.2
    last_rate: float = 0.02
    first_moment: float = 0.8
    second_moment: float = 0.95
    #: How much the minima and the largest eigenvalue are smoothed, at the first and the last step.
    first_temperature: float = 0.07
    last_temperature: float = 0.003
    #: The curvature that each hidden neuron starts with, relative to how far it strays from its chord.
    first_curvature: float = 0.3
    #: The eigenvectors that are followed.
    eigenvectors: int = 8
    #: Inside auto_LiRPA it runs for batches of at most so many boxes.
    host_semidefinite_boxes: int = 16
    #: A search goes on using the bound if it has gained this share of the gap that is left.
    semidefinite_gain: float = 0.1
    #: Its inequalities are carried through a search for at most so many objectives and curves. A curve takes about 10
    #: kB.
    most_cuts: int = 32
    most_cut_curves: int = 2**15
    #: Fewer hidden neurons than this are soon split, and the inequalities only slow that down.
    fewest_cut_neurons: int = 16

    # ---- Branch and bound
    #: With at most so many inputs that vary, splitting the inputs converges.
    few_inputs: int = 8
    #: The kind of search that promises less still gets this share of the other's time.
    least_share: float = 0.25
    #: The cases of a property that take turns at branch and bound.
    open_cases: int = 16

    #: A piecewise linear network of up to so many neurons also gets a MILP, after so many seconds of branching on many
    #: inputs, or on few.
    portfolio_neurons: int = 400
    portfolio_delay: float = 0.1
    portfolio_delay_few: float = 3.0
    #: A box whose ranges reach a pole is halved at most so often, and into at most so many parts.
    pole_depth: int = 24
    pole_parts: int = 256
    #: The cases of a property that are screened by one batch of CROWN.
    screened_cases: int = 512

    # ---- Splitting neurons
    #: How many splits are planned ahead for a subproblem.
    planned_splits: int = 4
    #: The share of a neuron's score that remains after it is split once.
    neuron_score_left: float = 0.3
    #: The share of the record of past gains that remains after a round, and the share lent to every neuron as a prior.
    history_decay: float = 0.9
    history_prior: float = 0.02
    #: The most steps of ascent for a subproblem.
    subproblem_steps: int = 12
    #: The rest of a round takes about as long as so many steps.
    round_overhead: int = 5
    #: A round should take this many times its fixed cost. Larger batches split subproblems that need no split.
    round_length: int = 4
    #: The fewest and the most subproblems in a batch, in either kind of search.
    fewest_subproblems: int = 32
    most_subproblems: int = 4096
    #: The most cells in a subproblem's grid.
    most_cells: int = 768
    #: The share of the gap that a node's interpolation error may take. Finer grids cost more than the branching they
    #: save.
    interpolation_share: float = 0.015
    #: This share of the interpolation error at typical sensitivities counts, even where the multipliers vanish.
    hidden_interpolation: float = 0.3
    #: A point of a table costs about as much to make as to use this many times.
    table_sharing: int = 4
    #: A sum over more neurons than this barely narrows when one of them is split.
    few_terms: int = 16

    # ---- Splitting inputs
    #: The largest networks whose inputs are split.
    split_most_curves: int = 2**13
    split_most_neurons: int = 2**9
    #: Networks of up to so many neurons get the largest batch.
    full_batch_neurons: int = 32
    #: The share of an input's score that remains after it is split once.
    input_score_left: float = 0.45
    #: A side is not split below this share of its first width.
    shortest_side: float = 2.0**-32
    #: Coordinates are changed for a LayerNorm whose singular line comes within this share of the box's width.
    singular_distance: float = 0.02

    # ---- Splitting statistics
    #: The weight of the first guess at what a split gains, counted in splits.
    statistic_prior: float = 1.0
    #: A subproblem is given up once all its statistics are below this share of their first ranges.
    shortest_statistic: float = 1 / 16

    # ---- Attacks
    #: The basis values in one step of the opening attack, over all its starts.
    attack_elements: int = 2**17
    #: Each start is the best of so many random points.
    samples_per_start: int = 16
    #: The steps of the attack that comes before any bound, and the rival classes of a sample that it tries.
    quick_steps: int = 10
    quick_rivals: int = 3
    #: The boxes of a round of input splitting whose points are tried.
    points_per_round: int = 64
    #: The share of a branch and bound's time that goes to gradient attacks: for a range, and for a verdict.
    attack_share: float = 0.1
    verdict_attack_share: float = 0.12
    #: The projections that move a point into a polytope.
    projections: int = 8

    # ---- MILPs
    #: The first MILP's pieces for each neuron on average, the fewest in all, and the candidates for their breakpoints.
    first_pieces: int = 4
    first_budget: int = 60
    breakpoint_candidates: int = 32
    #: Each piece is cut into parts that need no binaries. That divides its error by their square, and adds only the
    #: parts' convex hull, which vanishes at the knots.
    parts_per_piece: int = 3
    #: A neuron gets more pieces if its error at the optimum weighs at least this share of the heaviest.
    refinement_share: float = 0.1
    #: A MILP is solved to this share of the gap that is left, since more is wasted while the pieces are coarse.
    milp_precision: float = 0.05

    # ---- The compiled kernels
    #: Whether to use them where they can be, and the most weights of a network that they take. Beyond that, torch's
    #: matrix products are faster.
    kernels: bool = True
    kernel_weights: int = 2**21
    #: Their grid points to a feature length, in a single pass.
    kernel_density: float = 16.0
    #: The most steps of ascent for a subproblem of splitting neurons, and for one of splitting inputs under
    #: constraints.
    kernel_steps: int = 20
    kernel_input_steps: int = 3
    #: Up to this cost of a box, a subproblem's hidden ranges get backward passes however many inputs there are.
    kernel_retightening: int = 2**15
    #: The share of the gap that a node's interpolation error may take, and the most points to a feature length.
    kernel_interpolation: float = 0.05
    kernel_most_density: float = 60.0
    #: The seconds that a round of branching should take.
    kernel_round: float = 0.04
    #: The semidefinite ascent is compiled up to so many hidden neurons times unknowns. Beyond, matrix products win.
    kernel_mixing: int = 2**18
    #: With ``device="auto"``, the GPU is taken from so many basis values in one step of the work.
    gpu_elements: int = 2**18

    # ---- Memory
    #: Bytes for the open subproblems and cached fits of one query.
    search_memory: int = 2**29
    #: Large intermediate tensors are made in chunks of about so many elements, which stay in the processor's cache.
    cache_elements: int = 2**19
    #: The most merged coefficients that a backward pass holds at once.
    merged_elements: int = 2**20
    #: The most numbers in one box's lifting, and how many to aim for in a batch of them.
    largest_lifting: int = 2**25
    lifting_elements: int = 2**23
    #: The basis values at one point of all the boxes that are relaxed together.
    batch_elements: int = 2**15
    #: The values of all objectives at all the points that an attack evaluates together.
    attack_values: int = 2**22

    @contextmanager
    def changed(self, **values: object) -> Iterator[None]:
        """Give some fields other values within a block."""
        before = {name: getattr(self, name) for name in values}
        try:
            for name, value in values.items():
                setattr(self, name, value)
            yield
        finally:
            for name, value in before.items():
                setattr(self, name, value)


SETTINGS = Settings()
