"""Updates of normal components' means and covariances, given the sums of their rows."""
