"""Two tanks in cascade, of which a pump fills the upper and a sensor reads the lower."""

import torch
from torch import Tensor, nn

FULL = 10.0


class Tanks(nn.Module):
    """Torricelli's outflow with linear losses. Of what spills over the upper tank, a share falls into the lower."""

    fields = ("upper", "y")
    start = (5.0, 5.0)
    positive = ("pump", "outflow", "inflow", "drain")

    def __init__(self) -> None:
        super().__init__()
        guesses = dict.fromkeys(self.positive, 0.05) | {"spill": 0.5}
        for name in (*guesses, "threshold", "upper_loss", "transfer", "lower_loss"):
            setattr(self, name, nn.Parameter(torch.tensor(guesses.get(name, 0.0))))

    def forward(self, x: Tensor, inputs: Tensor) -> Tensor:
        upper, lower = x.split(1, -1)
        upper_speed, lower_speed = x.clamp(min=1e-3).sqrt().split(1, -1)
        overflow = (upper - FULL).relu() / 2
        into_upper = self.pump * (inputs - self.threshold)
        out_of_upper = self.outflow * upper_speed + self.upper_loss * upper + overflow
        into_lower = self.inflow * upper_speed + self.transfer * upper + self.spill * overflow
        out_of_lower = self.drain * lower_speed + self.lower_loss * lower + 2 * (lower - FULL).relu()
        return torch.cat([into_upper - out_of_upper, into_lower - out_of_lower], -1)
