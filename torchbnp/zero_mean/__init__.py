"""Distributions with mean zero, for errors and random effects, with their updates."""
