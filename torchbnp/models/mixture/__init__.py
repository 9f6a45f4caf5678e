"""Infinite mixtures of any weights and components."""
