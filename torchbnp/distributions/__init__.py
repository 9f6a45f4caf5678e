"""Pyro distributions that Pyro lacks, and draws that take a generator and work in log space."""
