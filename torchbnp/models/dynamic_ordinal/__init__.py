"""Dynamic ordinal regression by a dependent Dirichlet process mixture (DeYoreo and Kottas 2018)."""
