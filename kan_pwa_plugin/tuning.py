"""The tuning constants that several modules read. Each of the others stands in the module that uses it.

They trade time against tightness, and none can make a bound wrong. The values were chosen on the benchmark networks.
"""

#: The fewest cells in a neuron's grid.
FEWEST_CELLS = 8
#: With few basis functions more cells cost next to nothing. So a grid gets at least this many cells, divided by the
#: node's basis functions, up to ``CHEAP_GRID_CELLS``.
CHEAP_GRID_ELEMENTS = 2**12
CHEAP_GRID_CELLS = 48
#: Beyond so many feature lengths a grid stops growing, and its interpolation error grows instead.
LONGEST_GRID = 64
#: From so many basis functions on one node's neurons, arithmetic costs more than the calls that do it.
WIDE_NODE = 256
#: Elementwise nodes that are wider than this get no form and no backward pass of their own.
WIDEST_FORM = 160
#: A node is costly if its size times the network's basis functions is above this. Its range then gets no ascent, and
#: the affine pass serves up to ``COSTLY_SHORT_RANGE``.
COSTLY_NODE = 2**17
COSTLY_SHORT_RANGE = 2.0
#: In a search, a second thread of torch gains more than a tenth only from so many basis values at a node.
THREADED_NODE = 2**8
#: A range of this width, relative to its size, is a constant's. No backward pass is spent on it.
CONSTANT_WIDTH = 1e-9
#: A piecewise linear network of up to so many neurons also gets a MILP, after so many seconds of branching on many
#: inputs, or on few.
PORTFOLIO_NEURONS = 400
PORTFOLIO_DELAY = 0.1
PORTFOLIO_DELAY_FEW = 3.0
#: The fewest and the most subproblems in a batch, in either kind of search.
FEWEST_SUBPROBLEMS = 32
MOST_SUBPROBLEMS = 4096
#: The steps of the attack that comes before any bound, and the rival classes of a sample that it tries.
QUICK_STEPS = 10
QUICK_RIVALS = 3
#: The boxes of a round of input splitting whose points are tried.
POINTS_PER_ROUND = 64
#: The share of a branch and bound's time that goes to gradient attacks: for a range, and for a verdict.
ATTACK_SHARE = 0.1
VERDICT_ATTACK_SHARE = 0.12
#: The kernels' grid points to a feature length, in a single pass.
KERNEL_DENSITY = 16.0
#: Bytes for the open subproblems and cached fits of one query.
SEARCH_MEMORY = 2**29
#: Large intermediate tensors are made in chunks of about so many elements, which stay in the processor's cache.
CACHE_ELEMENTS = 2**19
#: The most merged coefficients that a backward pass holds at once.
MERGED_ELEMENTS = 2**20
