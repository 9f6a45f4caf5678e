"""`forest`, for the fused kernel. Each lane takes whole trees, and each function ends with a barrier."""

from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.runtime.jit import Array, Record, inline, leaf
from torchbnp.regression.fused_algebra import index_at


@leaf
def factorise_forest(data: Record, pivots: Array, links: Array) -> None:
    """In place: the diagonal becomes the pivots, and the links the multiples."""
    depth = links.shape[1]
    for tree in range(lane(), data.tree_starts.shape[0] - 1, lanes()):
        for place in range(index_at(data.tree_starts, tree), index_at(data.tree_starts, tree + 1)):
            own = index_at(data.by_tree, place)
            for step in range(depth):
                ancestor = int(data.ancestors[own, step])
                if ancestor >= 0:
                    multiple = links[own, step] / pivots[own]
                    pivots[ancestor] -= multiple * links[own, step]
                    for later in range(step + 1, depth):
                        links[ancestor, later - step - 1] -= multiple * links[own, later]
                    links[own, step] = multiple
    barrier()


@leaf
def solve_forest(data: Record, multiples: Array, values: Array) -> None:
    """Overwrite the values with L⁻¹ times them."""
    for tree in range(lane(), data.tree_starts.shape[0] - 1, lanes()):
        for place in range(index_at(data.tree_starts, tree), index_at(data.tree_starts, tree + 1)):
            own = index_at(data.by_tree, place)
            for step in range(multiples.shape[1]):
                ancestor = int(data.ancestors[own, step])
                if ancestor >= 0:
                    values[ancestor] -= multiples[own, step] * values[own]
    barrier()


@leaf
def solve_forest_for_pairs(data: Record, overlap: Record, multiples: Array, cross: Array) -> None:
    """`solve_forest` for each column of the listed pairs. An ancestor has a pair wherever its descendant does."""
    for tree in range(lane(), data.tree_starts.shape[0] - 1, lanes()):
        for place in range(index_at(data.tree_starts, tree), index_at(data.tree_starts, tree + 1)):
            own = index_at(data.by_tree, place)
            for step in range(multiples.shape[1]):
                ancestor = int(data.ancestors[own, step])
                if ancestor >= 0:
                    same = index_at(overlap.group_starts, ancestor)
                    for pair in range(index_at(overlap.group_starts, own), index_at(overlap.group_starts, own + 1)):
                        while overlap.effect[same] < overlap.effect[pair]:
                            same += 1
                        cross[same] -= multiples[own, step] * cross[pair]
    barrier()


@leaf
def solve_forest_transposed(data: Record, multiples: Array, values: Array) -> None:
    """Overwrite the values with L⁻ᵀ times them."""
    for tree in range(lane(), data.tree_starts.shape[0] - 1, lanes()):
        first = index_at(data.tree_starts, tree)
        end = index_at(data.tree_starts, tree + 1)
        for back in range(end - first):
            own = index_at(data.by_tree, end - 1 - back)
            values[own] -= _from_ancestors(data, multiples, values, own)
    barrier()


@leaf
def multiply_forest_transposed(data: Record, multiples: Array, values: Array) -> None:
    """Overwrite the values with Lᵀ times them."""
    for tree in range(lane(), data.tree_starts.shape[0] - 1, lanes()):
        for place in range(index_at(data.tree_starts, tree), index_at(data.tree_starts, tree + 1)):
            own = index_at(data.by_tree, place)
            values[own] += _from_ancestors(data, multiples, values, own)
    barrier()


@inline
def _from_ancestors(data: Record, multiples: Array, values: Array, own: int) -> float:
    total = 0.0
    for step in range(multiples.shape[1]):
        ancestor = int(data.ancestors[own, step])
        if ancestor >= 0:
            total += multiples[own, step] * values[ancestor]
    return total
