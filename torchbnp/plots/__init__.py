"""Model-blind figures of tidy tables. Nothing here imports PyTorch, so that drawing processes start quickly."""
