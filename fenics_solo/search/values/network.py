"""The network's hidden layers.

    x -> bend each variable towards its logarithm -> scale it, and pool it with neighbours -> z
    z -> one radial unit for each sample, beside z itself and the squares -> linear output

The output layer is solved exactly, in `surrogate.py`. The layers run on tensors when they are
trained and on arrays when they are used, which is several times faster for so small a network.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from ...space.geometry import Geometry
from ...types import Array
from . import constants as c

Numbers: TypeAlias = Any  # all tensors or all arrays, which no union can say


class Features(NamedTuple):
    radial: Numbers
    direct: Numbers


def radial_units(a: Numbers, b: Numbers) -> Numbers:
    return 1 / (1 + ((a * a).sum(1)[:, None] / 2 + (b * b).sum(1) / 2 - a @ b.T))


def gram(a: Features, b: Features) -> Numbers:
    """The kernel of the output layer. Its last term is the bias."""
    return radial_units(a.radial, b.radial) + a.direct @ b.direct.T + 1.0


def _offsets(points: Numbers, centre: Numbers, bend: Numbers, zero: Numbers) -> Numbers:
    """Sizes act through their ratios, so a positive variable may become its logarithm."""
    if bend is None:
        return points - centre
    log = torch.log if isinstance(points, Tensor) else np.log
    ratio = log((points + zero) / (centre + zero)) / log(1 + 1 / zero)
    return (1 - bend) * (points - centre) + bend * ratio


@dataclass
class Layers:
    """The weights for one set of samples, as tensors or as arrays."""

    centre: Numbers
    bend: Numbers
    zero: Numbers
    gain: Numbers
    pooling: Numbers
    linear: Numbers
    square: Numbers
    noise: Numbers

    def offsets(self, points: Numbers) -> Numbers:
        return _offsets(points, self.centre, self.bend, self.zero)

    def features(self, offsets: Numbers) -> Features:
        join: Any = torch.hstack if isinstance(offsets, Tensor) else np.hstack
        z = join([offsets * self.gain, offsets @ self.pooling])
        return Features(z, join([z * self.linear, offsets * offsets * self.square]))

    def backward(self, point: Array, offsets: Array, by: Features) -> Array:
        """Turn rows of derivatives by the features of a point into derivatives by the point."""
        width, size = len(self.linear), len(offsets)
        by_z = by.radial + by.direct[:, :width] * self.linear
        by_offsets = by_z[:, :size] * self.gain + by_z[:, size:] @ self.pooling.T
        by_offsets += 2 * offsets * self.square * by.direct[:, width:]
        if self.bend is None:
            return by_offsets
        return by_offsets * (
            1 - self.bend + self.bend / (point + self.zero) / np.log1p(1 / self.zero)
        )

    def as_arrays(self) -> Layers:
        return Layers(**{k: v if v is None else v.detach().numpy() for k, v in vars(self).items()})


class Network(nn.Module):
    """Every parameter is a logarithm that starts at 0, and `penalty` draws it back there."""

    def __init__(self, geometry: Geometry, noise: float, without: frozenset[str]) -> None:
        super().__init__()

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float64, device="cpu"))

        pools = geometry.pools[:1] if "pooling" in without else geometry.pools
        self.pools = torch.from_numpy(np.hstack(pools))
        self.scale_of_pool = np.repeat(np.arange(len(pools)), [pool.shape[1] for pool in pools])
        self.positive, self.zero = (
            torch.from_numpy(geometry.positive),
            torch.from_numpy(geometry.zero),
        )
        self.bend = parameter(1)
        self.own_gain = parameter(geometry.size)
        self.regional_gain = parameter(self.pools.shape[1])
        self.pool_gain = parameter(2, len(pools))
        self.requires_grad_("learning" not in without)
        self.balance = parameter(4)  # of the linear and square terms, the radial width, the noise
        self.balance_start = self.pools.new_tensor([*c.BALANCE_START, np.log(noise)])
        self.balance_rate = self.pools.new_tensor(c.BALANCE_RATE)

    def forward(self, points: Tensor, centre: Tensor) -> tuple[Layers, Features]:
        """Layers under which `points` spread by about 1 around `centre`, and their features."""
        linear, square, width, noise = torch.exp(
            self.balance_start + self.balance_rate * self.balance
        )
        gain = torch.exp(self.own_gain + self.pools @ self.regional_gain)
        radial_pool, linear_pool = torch.exp(self.pool_gain - 1)[:, self.scale_of_pool]
        pooling = gain[:, None] * self.pools * radial_pool

        bend = self.positive * torch.sigmoid(2 * self.bend) if self.positive.any() else None
        offsets = _offsets(points, centre, bend, self.zero)
        squares = offsets.square()
        spread = squares.mean(0) @ gain.square() + (offsets @ pooling).square().sum(1).mean()
        unit = width * (spread + 1e-100).sqrt()
        square_unit = (squares.square().mean(0) @ gain.square() + 1e-200).sqrt()
        linear = torch.cat([torch.ones_like(gain), linear_pool / radial_pool]) * (linear * width)
        layers = Layers(
            centre,
            bend,
            self.zero,
            gain / unit,
            pooling / unit,
            linear,
            gain * square / square_unit,
            noise,
        )
        return layers, layers.features(offsets)

    def penalty(self) -> Tensor:
        deviations = (
            (self.bend, c.GLOBAL_PRIOR),
            (self.own_gain, c.LOCAL_PRIOR),
            (self.regional_gain, c.LOCAL_PRIOR),
            (self.pool_gain, c.POOL_PRIOR),
            (self.balance, c.GLOBAL_PRIOR),
        )
        return (
            torch.cat([(weights / usual).ravel() for weights, usual in deviations]).square().sum()
            / 2
        )
