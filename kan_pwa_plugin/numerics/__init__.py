"""Arithmetic that knows nothing of networks: intervals, outward rounding, the bundle method, eigenvalues."""
