"""Compile each Triton kernel for real cards, and print the cubins' sizes. The interpreter must be off."""

import json

import triton
from triton.backends.compiler import GPUTarget

from torchbnp.ops.allocation.gpu import SUM_BLOCK, assignment_kernel, sums_kernel
from torchbnp.ops.latents.gpu import latents_kernel
from torchbnp.ops.runtime.gpu_launch import row_blocks

POINTERS = {
    "*fp64": "values peaks means whitening log_density sums lower upper precision",
    "*i64": "group key labels offsets pairs",
}
SINGLE = dict.fromkeys(("peaks", "means", "whitening"), "*fp32")
ONES = dict.fromkeys(("columns", "groups", "mean_groups"), 1)  # Triton makes a constant of any argument that is 1

CASES = {
    "assignment": (assignment_kernel, row_blocks(1, 3)[1], {}),
    "assignment, single, wide": (assignment_kernel, row_blocks(1, 50)[1], SINGLE | {"length": "i64"}),
    "assignment, one column": (assignment_kernel, row_blocks(1, 1)[1] | ONES | {"length": 1, "components": 1}, {}),
    "sums": (sums_kernel, SUM_BLOCK | {"groups": 1, "parts": 1}, {}),
    "latents": (latents_kernel, row_blocks(1, 3)[1] | {"data_sets": 1, "mean_groups": 1}, {}),
}


def cubin(kernel, constants, overrides, capability):
    types = {name: kind for kind, names in POINTERS.items() for name in names.split()} | overrides
    signature = {name: "constexpr" if name in constants else types.get(name, "i32") for name in kernel.arg_names}
    source = triton.compiler.ASTSource(kernel, signature, constants)
    return triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm["cubin"]


if __name__ == "__main__":
    built = {f"{name} sm_{sm}": cubin(*case, sm) for name, case in CASES.items() for sm in (80, 90)}
    print(json.dumps({name: len(code) for name, code in built.items() if code.startswith(b"\x7fELF")}))
