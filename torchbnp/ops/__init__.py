"""The hot tensor operations. Each folder has an op's PyTorch `reference`, which defines its signature and result.

Fused bodies of the same names stand beside it, in `cpu` and `gpu`; `fused` has what serves both. Ops take a `key` per
chain in place of a generator (see `random`), so all bodies see the same random numbers whatever the thread count.
"""
