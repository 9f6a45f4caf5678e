"""Triton bodies of the ops that visit every row. Offsets are 64-bit throughout, and no sum is atomic."""
