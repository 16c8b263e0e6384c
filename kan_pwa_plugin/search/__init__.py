"""Whole queries, which combine bounds, attacks, branching and MILPs: output ranges and verdicts."""
