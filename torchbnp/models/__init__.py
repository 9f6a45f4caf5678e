"""The models: each composes weights and components into a sweep, and names its results."""
