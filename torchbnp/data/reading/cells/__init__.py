"""From cells to values: numbers, labels, and the marks of missing and censored values."""
