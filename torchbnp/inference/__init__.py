"""Model-blind drivers and diagnostics."""
