"""Interval and linear bounds of a network, or of an abstraction, which is a network whose layers carry errors."""
