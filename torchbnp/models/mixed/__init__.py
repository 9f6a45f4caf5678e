"""Linear mixed models whose effects and errors are normal, or mixtures with mean zero."""
