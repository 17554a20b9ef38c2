"""What evaluation and forecasting take from the user."""

from typing import Annotated

import torch
from pydantic import Field

from surrogate.registry import Natural, checked

Steps = Annotated[int, Field(ge=1, le=1_000_000)]
MemberCount = Annotated[int, Field(ge=20, le=100_000)]


def generator_of(seed: int, stream: int = 0) -> torch.Generator:
    """Apart from the streams of training, so that no state of a twin's record is drawn again."""
    return torch.Generator(device="cpu").manual_seed(
        checked("seed", seed, Natural) + 1_000_003 * (stream + 1)
    )
