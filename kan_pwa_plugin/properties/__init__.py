"""VNN-LIB properties: their syntax, their cases, and the counterexamples that are replayed on a model."""
