import torch

from torchbnp.models.mixed.designs import Designs


def test_the_same_data_give_the_same_bits(rng):
    """Or a resumed run would differ from one made at once."""
    fixed, subject = torch.randn(220, 3, generator=rng).double() * torch.tensor([1, 3, 9]), torch.arange(220) % 11
    found = set()
    for turn in range(200):
        torch.full((3,), turn % 2, dtype=torch.int32)  # what a solver finds in memory that it does not clear
        found.add(Designs.of(fixed, fixed[:, :2], subject, 11, fixed[0]).shared.numpy().tobytes())
    assert len(found) == 1
