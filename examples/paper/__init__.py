"""The parts of ``reproduce.py``: benchmarks, training, protocol, measurement, tables and figures."""
