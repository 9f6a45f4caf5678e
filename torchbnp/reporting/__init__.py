"""Model-blind pages and logs, which the command and a fit in Python share."""
