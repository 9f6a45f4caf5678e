"""A random-walk trend with mixture increments, plus a stationary process with a mixture transition density."""
