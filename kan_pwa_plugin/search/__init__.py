"""Searching: for inputs that attain a value, and, by branch and bound, for proofs that none does better."""
