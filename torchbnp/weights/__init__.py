"""Priors on mixture weights, with their truncations and updates."""
