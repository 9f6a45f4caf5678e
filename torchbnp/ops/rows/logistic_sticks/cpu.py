"""A row visits only the sticks that it reaches."""

from torch import Tensor

from torchbnp.ops.rows.logistic_sticks.fused import add_row
from torchbnp.ops.rows.logistic_sticks.reference import from_sums
from torchbnp.ops.runtime.jit import Array, kernel
from torchbnp.ops.runtime.shares import launch_on_host


def stick_regressions(coefficients: Tensor, labels: Tensor, terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    sums = terms.new_zeros(*coefficients.shape[:2], terms.shape[1] + 1, terms.shape[1] + 1)
    launch_on_host(sums_kernel, coefficients, labels, terms[None], sums)
    return from_sums(sums)


@kernel
def sums_kernel(coefficients: Array, labels: Array, terms: Array, sums: Array) -> None:
    for c in range(len(labels)):
        for row in range(labels.shape[1]):
            label = labels[c, row]
            for stick in range(min(label + 1, coefficients.shape[1])):
                add_row(coefficients[c, stick], terms[0, row], 1.0 if stick == label else -1.0, sums[c, stick])
