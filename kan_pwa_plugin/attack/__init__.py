"""Searches for inputs at which a function of the network is low. They prove nothing about other inputs."""
