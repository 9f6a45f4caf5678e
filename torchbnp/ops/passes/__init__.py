"""Many updates in one call: the Gibbs pass of a normal mixture, and a model's own sweep as an op."""
