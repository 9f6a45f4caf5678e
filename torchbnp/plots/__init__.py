"""Model-blind figures of tidy tables."""
