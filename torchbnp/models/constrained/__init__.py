"""The mean-constrained finite mixture on its own, as a density model."""
