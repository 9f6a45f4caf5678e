"""Fused Numba bodies of the ops. Each is tested against the reference of the same name, draw for draw."""
