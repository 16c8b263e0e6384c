"""The hot loops of bounding and branching, compiled for the CPU by Numba.

They take one box at a time, with eight grid points or eight neurons in each vector instruction, and boxes are shared
among threads. The torch code in ``propagation`` and ``branching`` is the reference. It serves GPUs, and the networks
that ``program`` does not take. Only ``layout``, ``program``, ``cache``, ``compilation`` and ``running`` may be imported
without the cost of importing Numba.
"""
