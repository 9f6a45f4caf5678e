"""Model-blind summaries of posterior draws."""
