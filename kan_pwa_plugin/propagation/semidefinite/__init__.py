"""Tighten a bound with a quadratic inequality between all neurons: a semidefinite relaxation.

The backward pass pays for the concavity of every neuron's curve at once, as if each could swing freely. But by
``lifting`` the hidden τ are c + M(e − m) for any m, where e are the features and noise symbols, and c is their image at
m. So with δ = τ − c, for any d and κ, for b > 0, and with λ from ``numerics.eigenvalues``,

    Σ_hidden d δ²  −  Σ_products κ δ_left δ_right  −  λ Σ b (e − m)²  ≤  0.

Adding this to the objective cancels concavity where d > 0, spends convexity where d < 0, and cancels the products.
What it charges instead falls on the neurons that would have to move, down to the inputs. The sum still falls apart by
neuron, with slopes v that tie each τ to its image. ``choosing`` picks v, d, b and m, and ``inequality`` certifies
any choice. The argument is the S-procedure, as in Fazlyab, Morari and Pappas (2022).
"""

from .cuts import with_cuts
from .inequality import Quadratic
from .tightening import tighten

__all__ = ["Quadratic", "tighten", "with_cuts"]
