"""The light passes as a string of kernels. They visit few rows other than the picked ones."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchbnp.models.mixture.ops.light.fused_picking import Names, names_for, pick, room_for
from torchbnp.models.mixture.ops.light.fused_sums import Sums, move
from torchbnp.models.mixture.ops.light.reference import LABELS, PICKS, Picking
from torchbnp.models.mixture.ops.passes.fused import DirichletPasses, to_update
from torchbnp.models.mixture.ops.passes.reference import DirichletPassState, Priors
from torchbnp.ops.rows.allocation.reference import allocate
from torchbnp.ops.rows.layout import Rows
from torchbnp.ops.runtime.jit import MOST_UNROLLED
from torchbnp.ops.runtime.shares import Share, copy_of, in_shares, prepared


def light_passes(
    keys: Tensor, mixture: DirichletPassState, rows: Rows, priors: Priors, picking: Picking
) -> DirichletPassState:
    if mixture.values.shape[1] > MOST_UNROLLED:
        return NotImplemented
    rows = replace(rows, latent_columns=())
    state, priors = to_update(mixture, rows, priors)
    labels, counts, totals, scatter = mixture.allocation
    state.allocation.labels.copy_(labels)
    sums = Sums(*map(copy_of, (counts[:, 0], totals[:, 0], scatter, mixture.means)))
    arguments = keys, rows, state, priors, sums, names_for(counts[:, 0]), picking
    in_shares(lambda *own: LightPasses(*own).run(), *arguments, repeats=keys.shape[1])
    return state


class LightPasses(DirichletPasses):
    def __init__(
        self, share: Share, keys: Any, rows: Rows, state: DirichletPassState, priors: Priors, sums: Sums, names: Names,
        picking: Picking,
    ) -> None:  # fmt: skip
        super().__init__(share, keys, rows, state, priors)
        self.names = names
        self.picked = room_for(share, picking.room, *state.means.shape[1:])
        few = replace(rows, group=rows.group[: picking.room], offsets=(0, picking.room))
        self.picked_allocator = share.body_of(allocate).Allocator(share, few, self.picked.length)
        self._pick = prepared(share, pick, self.order, picking, state, names, self.picked)
        self._move = prepared(share, move, self.picked, names, sums, state)

    def run(self) -> None:
        super().run()
        self.allocator.relabel(self.names.present, self.mixture.allocation.labels)

    def draw_labels(self, index: int, mirror: bool = False) -> None:
        picked, mixture = self.picked, self.mixture
        self._pick(self.keys[index, PICKS])
        self.picked_allocator.propose(
            self.keys[index, LABELS], picked.values, picked.log_weights, mixture.means, mixture.whitening,
            picked.old_labels, picked.new_labels,
        )  # fmt: skip
        self._move(self.order)
