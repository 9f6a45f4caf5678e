"""The type that states, draws and checkpoints share."""

from torch import Tensor

Named = dict[str, Tensor]
