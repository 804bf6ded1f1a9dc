"""The published networks and their training."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_linear_bn_eval

from ..types import Array

SLOPE = 0.2
_BATCH = 1024


def device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


class _Residual(nn.Sequential):
    def forward(self, inputs: Tensor) -> Tensor:
        return inputs + super().forward(inputs)


@dataclass(frozen=True)
class Architecture:
    """Hidden widths, with dropout after the first layer and, optionally, a residual block."""

    widths: tuple[int, ...] = (512, 256, 128)
    dropout: float = 0.4
    residual: bool = False
    learning_rate: float = 0.01

    def build(self, inputs: int) -> nn.Sequential:
        def layer(before: int, after: int) -> list[nn.Module]:
            return [nn.Linear(before, after), nn.BatchNorm1d(after), nn.LeakyReLU(SLOPE)]

        first = self.widths[0]
        layers = [*layer(inputs, first), nn.Dropout(self.dropout)]
        if self.residual:
            layers.append(_Residual(*layer(first, first), *layer(first, first)))
        for before, after in zip(self.widths, self.widths[1:], strict=False):
            layers += layer(before, after)
        return nn.Sequential(*layers, nn.Linear(self.widths[-1], 1)).to(device(), torch.float32)


def train(network: nn.Module, inputs: Tensor, targets: Tensor, epochs: int, rate: float) -> None:
    """Adam on the mean squared error."""
    adam = torch.optim.Adam(network.parameters(), lr=rate, fused=True)
    network.train()
    for _ in range(epochs):
        for rows in torch.randperm(len(inputs)).split(_BATCH):
            if len(rows) > 1:  # batch normalisation needs two
                adam.zero_grad()
                nn.functional.mse_loss(network(inputs[rows])[:, 0], targets[rows]).backward()
                adam.step()
    network.eval()


def folded(network: nn.Sequential) -> nn.Sequential:
    """The trained network with batch normalisation merged into its linear layers."""
    layers: list[nn.Module] = []
    for layer in network:
        if isinstance(layer, nn.BatchNorm1d) and isinstance(layers[-1], nn.Linear):
            layers[-1] = fuse_linear_bn_eval(layers[-1], layer)
        elif isinstance(layer, _Residual):
            layers.append(_Residual(*folded(layer)))
        elif not isinstance(layer, nn.Dropout):
            layers.append(copy.deepcopy(layer))
    return nn.Sequential(*layers).requires_grad_(False)


class ReciprocalModel:
    """Learns the standardised reciprocal of a positive objective, and predicts the objective."""

    def __init__(self, architecture: Architecture, size: int, binary: bool) -> None:
        self.architecture, self.binary = architecture, binary
        self.network = architecture.build(size)

    def fit(self, points: Array, objectives: Array, epochs: int) -> Callable[[Tensor], Tensor]:
        reciprocals = 1 / objectives
        mean, spread = float(reciprocals.mean()), float(reciprocals.std()) or 1.0
        inputs, targets = self._inputs(as_tensor(points)), as_tensor((reciprocals - mean) / spread)
        train(self.network, inputs, targets, epochs, self.architecture.learning_rate)
        fast, least = folded(self.network), 1e-6 * float(reciprocals.max())
        return lambda x: 1 / (mean + spread * fast(self._inputs(x))[:, 0]).clamp_min(least)

    def _inputs(self, points: Tensor) -> Tensor:
        return points if self.binary else 2 * points - 1


def as_tensor(array: Array) -> Tensor:
    return torch.as_tensor(np.asarray(array), dtype=torch.float32, device=device())
