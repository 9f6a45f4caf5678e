"""The processes that share one run's chains or particles. Every method is called by all of them, in step."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Generator, Tensor

from torchbnp.base.errors import InputError, SamplingError

PATIENCE = timedelta(minutes=20)  # for a process that is silent; one that has died is noticed at once
LONGEST_REPORT = timedelta(days=2)

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Team:
    """Rank 0 leads: it alone keeps the draws and writes files. A team of one sends nothing."""

    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def shares(self, chains: int, each: int = 1) -> list[slice]:
        """Every rank's part of a batch that has `each` entries for each chain."""
        if chains < self.size:
            raise InputError(f"{self.size} processes need at least as many chains; raise sampler.chains from {chains}")
        ends = [each * (chains * rank // self.size) for rank in range(self.size + 1)]
        return [slice(*ends[rank : rank + 2]) for rank in range(self.size)]

    def generator(self, seed: int, device: torch.device) -> Generator:
        return torch.Generator(device).manual_seed(seed if self.leads else hashed(seed, self.rank))

    def generator_states(self, rng: Generator) -> dict[str, Tensor]:
        return {_state_name(rank): state for rank, state in enumerate(self.everyone(rng.get_state()))}

    def restore_generator(self, rng: Generator, snapshot: Mapping[str, Tensor]) -> None:
        """A new rank, or another kind of device, has no stream to continue, and starts one that follows from it."""
        state = snapshot.get(_state_name(self.rank))
        if state is not None and state.shape == rng.get_state().shape:
            rng.set_state(state)
        else:
            rng.manual_seed(hashed(self.rank, *snapshot["rng"].tolist()))

    def everyone(self, value: _Value) -> list[_Value]:
        """Each rank's small value."""
        values = [value] * self.size
        if self.size > 1:
            with _connected():
                dist.all_gather_object(values, value)
        return values

    def leaders(self, value: _Value) -> _Value:
        """The leader's value. Decisions go through here, since machines may round differently."""
        values = [value]
        if self.size > 1:
            with _connected():
                dist.broadcast_object_list(values)
        return values[0]

    def gather(self, named: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """On the host: all the shards joined for the leader, and nothing for the others."""
        if self.size == 1:
            return {name: tensor.cpu() for name, tensor in named.items()}
        shards: list[Any] = [None] * self.size
        with _connected():
            dist.gather_object({name: t.cpu().numpy() for name, t in named.items()}, shards if self.leads else None)
        joined = named if self.leads else ()
        return {name: torch.from_numpy(np.concatenate([shard[name] for shard in shards])) for name in joined}

    def total(self, part: Tensor) -> Tensor:
        if self.size > 1:
            on_host = part.to("cpu", copy=True)
            with _connected():
                dist.all_reduce(on_host)
            return on_host.to(part.device)
        return part

    def joined(self, shard: Tensor) -> Tensor:
        """On the host: all the shards of a small tensor, for every rank."""
        return torch.from_numpy(np.concatenate(self.everyone(shard.cpu().numpy())))

    def select(self, shard: Tensor, chosen: Tensor, shares: list[slice]) -> Tensor:
        """This rank's part of batch[chosen], for increasing indices on the host. Only what is chosen travels."""
        if self.size == 1:
            return shard[chosen]
        if not shard.numel():
            return shard

        def between(owner: slice, taker: slice) -> Tensor:
            wanted = chosen[taker]
            return wanted[(owner.start <= wanted) & (wanted < owner.stop)] - owner.start

        own = shares[self.rank]
        leaving, arriving = [between(own, other) for other in shares], [len(between(other, own)) for other in shares]
        rows = shard.cpu().contiguous().reshape(len(shard), -1).view(torch.uint8)  # back ends lack some types
        result = torch.empty_like(rows)
        with _connected():
            dist.all_to_all_single(result, rows[torch.cat(leaving)], arriving, list(map(len, leaving)))
        return result.view(shard.dtype).view(shard.shape).to(shard.device)


SOLO = Team()


def local_rank() -> int | None:
    """This process's number on its machine, if a launcher such as torchrun started several."""
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ
    return int(os.environ.get("LOCAL_RANK", 0)) if launched else None


def process_count() -> int:
    return 1 if local_rank() is None else int(os.environ["WORLD_SIZE"])


@contextmanager
def joined_team(device: torch.device) -> Iterator[Team]:
    """Everything travels through the host by gloo, which notices at once when a process dies.

    The processes can then meet before they have agreed on a device. Only resampling and branching move whole states.
    """
    if local_rank() is None:
        yield SOLO
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("gloo", timeout=PATIENCE)
    try:
        lingering = dist.new_group(timeout=LONGEST_REPORT, backend="gloo")
        yield Team(dist.get_rank(), dist.get_world_size())
        with _connected():  # some sites end a job soon after its first task ends, and the leader is still writing
            dist.barrier(lingering)
    finally:
        dist.destroy_process_group()


@contextmanager
def _connected() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise SamplingError(
            "lost contact with another process of this run; see its messages. --resume continues from the last "
            f"checkpoint. ({str(error).splitlines()[0]:.200})"
        ) from error


def _state_name(rank: int) -> str:
    return f"rng_{rank}" if rank else "rng"


def hashed(*words: int) -> int:
    return int(np.random.SeedSequence(words).generate_state(1, np.uint64)[0])
