"""Data sets and simulators."""
