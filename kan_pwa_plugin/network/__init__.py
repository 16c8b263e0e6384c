"""What a network is: a graph of nodes, each with its own rules, and the linear operators that hold their weights.

Axis names used throughout the package:

    box      one of several input boxes, or of several branch-and-bound subproblems
    spec     one linear function of a node's values, to be bounded
    neuron   an entry of the node that curves read
    out      an entry of the node that curves add to
    basis    one function of a family
    point    a grid point; consecutive points enclose a cell
    knot     a breakpoint; consecutive knots enclose a piece

All tensors are float64 unless a function says otherwise.
"""
