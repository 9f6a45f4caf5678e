"""`sticks` for the kernels of one chain, whose `shared` are (stick,) and whose `paths` are (period, stick).

A lane keeps to its own sticks, so these need no barrier unless they say so.
"""

from torchbnp.ops.primitives.arithmetic.cpu import log_share
from torchbnp.ops.primitives.lanes.cpu import barrier, lane, lane_max, lanes
from torchbnp.ops.runtime.jit import Array, inline, leaf, vectorise


@inline
def hazard_of(shared: float, path: float, concentration: float) -> float:
    """e = (ζ² + η²) / (2 × concentration)."""
    return (shared**2 + path**2) * (0.5 / concentration)


@inline
def latent_log_prior(shared: float, paths: Array, k: int, persistence: float) -> float:
    """−(ζ² + η_1² + Σ_t (η_t − φ η_{t−1})² / (1 − φ²)) / 2, for stick k's path."""
    innovations = 0.0
    for t in range(1, paths.shape[0]):
        innovations += (paths[t, k] - persistence * paths[t - 1, k]) ** 2
    return -0.5 * (shared**2 + paths[0, k] ** 2 + innovations / (1.0 - persistence**2))


@inline
def scale_stick(shared: Array, paths: Array, k: int, root: float) -> None:
    """Multiplies its hazards by root²."""
    shared[k] *= root
    for t in range(paths.shape[0]):
        paths[t, k] *= root


@leaf
def count_passed(counts: Array, passed: Array) -> int:
    """The rows that pass each stick in each period. Returns how many sticks any row reaches, after a barrier."""
    sticks = passed.shape[1]
    reached = 0
    for t in range(lane(), counts.shape[0], lanes()):
        later = 0.0
        for step in range(sticks):
            k = sticks - 1 - step
            later += counts[t, k + 1]
            passed[t, k] = later
            if later + counts[t, k] > 0.0:
                reached = max(reached, k + 1)
    return int(lane_max(float(reached)))


@leaf
def break_sticks(shared: Array, paths: Array, concentration: float, log_weights: Array) -> None:
    """log w_k = log(1 − exp(−e_k)) − Σ_{j<k} e_j. The lanes share the periods, between two barriers."""
    vectorise()
    sticks = paths.shape[1]
    barrier()
    for t in range(lane(), paths.shape[0], lanes()):
        for k in range(sticks):
            log_weights[t, k] = log_share(hazard_of(shared[k], paths[t, k], concentration))
        log_left = 0.0
        for k in range(sticks):
            log_weights[t, k] += log_left
            log_left -= hazard_of(shared[k], paths[t, k], concentration)
        log_weights[t, sticks] = log_left
    barrier()
