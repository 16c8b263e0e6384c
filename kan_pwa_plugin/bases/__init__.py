"""Families of functions of one variable: Gaussians, piecewise polynomials, and any elementwise expression."""
