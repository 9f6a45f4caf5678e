"""The operations in which a sweep spends its time. docs/kernels.md shows how to write and test one.

Each has a folder. Its `reference.py` is plain PyTorch, to be read beside the paper, and defines the result. Its
`fused.py` is the same update as a kernel, which compiles for both the CPU and the GPU. Only work over all the rows has
a `cpu.py` and a `gpu.py` instead.

An op takes a `key` for each chain in place of a generator (see `primitives.random`), so that every body sees the same
random numbers, whatever the number of threads.
"""
