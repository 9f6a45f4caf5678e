"""A thread's place in its block, in the C++ that Warp compiles for a card and for the host."""

import warp as wp

# The host runs a block's threads in turn. Were that the lanes' own order, it would hide some missing barriers.
_LANE = """
#if defined(__CUDA_ARCH__)
    return threadIdx.x;
#else
    return (3 * WP_TILE_THREAD_IDX + 2) % WP_TILE_BLOCK_DIM;
#endif
"""


@wp.func_native(_LANE)
def lane() -> int: ...  # type: ignore[empty-body]


@wp.func_native("return WP_TILE_BLOCK_DIM;")
def lanes() -> int: ...  # type: ignore[empty-body]


@wp.func_native("WP_TILE_SYNC();")
def barrier() -> None: ...
