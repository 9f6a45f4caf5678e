"""`ConstrainedKernel`'s sweeps as one kernel."""

from typing import Any

from torch import Tensor

from torchbnp.base.named import Named
from torchbnp.ops.primitives.arithmetic.fused import one_if
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lanes
from torchbnp.ops.primitives.lanes.fused import sum_by_label
from torchbnp.ops.runtime.jit import Array, Index, Record, kernel, leaf
from torchbnp.ops.runtime.shares import launch_chains
from torchbnp.zero_mean.base import ZeroMeanState
from torchbnp.zero_mean.fused_constrained import draw_means, packed, unpacked, update


def sweeps(model: Any, key: Tensor, state: ZeroMeanState, count: int) -> tuple[ZeroMeanState, Named]:
    rows = model.values.shape[2]
    mix = packed(model.law, state, key, rows)
    launch_chains(_sweeps_kernel, key, count, model.values, mix, size=count * rows)
    return unpacked(mix), {}


@kernel
def _sweeps_kernel(first: Index, chains: int, keys: Array, count: int, all_values: Array, mix: Record) -> None:
    for c in range(first, first + chains):
        key = keys[c]
        values = all_values[c % all_values.shape[0]]
        for _ in range(count):
            key = update(key, mix, c, values)
            _set_likelihood(mix, c, values)
            key = draw_means(key, mix, c)


@leaf
def _set_likelihood(mix: Record, c: int, values: Array) -> None:
    """Component k's mean has the precision n_k Σ_k⁻¹, and the shift Σ_k⁻¹ times the total of its values."""
    components = mix.means.shape[1]
    joint = mix.joint[c]
    means = joint.shape[1]
    for a in range(lane(), means, lanes()):
        k = a % components
        joint[means, a] = 0.0
        for b in range(means):
            own = mix.precisions[c, k, a // components, b // components]
            joint[a, b] = one_if(b % components == k) * mix.counts[c, k] * own
    for j in range(values.shape[0]):
        sum_by_label(values[j], mix.labels[c], values.shape[1], mix.partial[c], mix.sums[c])
        for a in range(lane(), means, lanes()):
            k = a % components
            joint[means, a] = joint[means, a] + mix.precisions[c, k, a // components, j] * mix.sums[c, k]
    barrier()
