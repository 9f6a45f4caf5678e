"""Mixture atoms, with their priors and updates."""
