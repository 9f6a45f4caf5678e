"""The hot tensor operations. Each module holds an op's signature and its PyTorch reference, which defines the result.

Fused bodies of the same names live in `cpu/` and `cuda/`. Ops take a `key` per chain in place of a generator (see
`random`), so all bodies see the same random numbers whatever the thread count.
"""
