"""Notice that an output is the peak of a field, and give it a smooth stand-in.

A peak jumps from place to place, and its changes fit no slope. The field under it is smooth. So
if an output moves with the largest value of some local amplitude, that amplitude's p-norm is
learned and descended in its place. It is sharpened as the descent slows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....types import Array
from ..stored import Stored
from . import constants as c


def _squares(fields: Array) -> Array:
    """Each column as a squared amplitude: as it is, in case it is one already, and squared."""
    columns = np.ascontiguousarray(fields.T)
    return np.vstack([np.abs(columns), columns * columns])


def _factors(densities: Array) -> Array:
    """The powers that go with a squared amplitude, as in a relaxed stress: 0, 1, 2, 3 and 6."""
    square = densities * densities
    cube = square * densities
    powers = np.stack([np.ones_like(densities), densities, square, cube, cube * cube], axis=1)
    return powers.reshape(-1, densities.shape[1])


def heights(fields: Array, densities: Array, weights: Array, places: Array) -> Array:
    """For every candidate amplitude: its peak, the place of that, its mean square, and the root.

    `densities` has a row for each way to average.
    """
    squares = _squares(fields)
    units = squares.max(axis=1) + 1e-300
    scaled = np.maximum(squares / units[:, None], 1e-15).astype(np.float32)
    factors = _factors(densities)
    where = np.array([(scaled * factor).argmax(axis=1) for factor in factors])
    tops = scaled[np.arange(len(scaled)), where] * np.take_along_axis(factors, where, axis=1)
    means = np.ravel(factors * weights @ scaled.T * units)
    return np.r_[np.sqrt(tops * units).ravel(), places[where].ravel(), means, np.sqrt(means)]


@dataclass(frozen=True)
class Peak(Stored):
    """Output number `output` changes by `factor` times the peak of amplitude `candidate`.

    `stage` counts through the powers, and is past them once the last has stalled.
    """

    NAMES = "output", "candidate", "factor", "stage"

    output: int
    candidate: int
    factor: float
    stage: int = 0

    @property
    def power(self) -> float:
        return c.POWERS[min(self.stage, len(c.POWERS) - 1)]

    @property
    def ripe(self) -> bool:
        return self.stage >= len(c.POWERS)

    def softened(self) -> Peak:
        return replace(self, stage=1)

    def squares(self, fields: Array) -> Array:
        squared, column = divmod(self.candidate % (2 * fields.shape[1]), fields.shape[1])
        return np.abs(fields[:, column]) ** (1 + squared)

    def smoothed(self, fields: Array, densities: Array) -> tuple[float, Array]:
        """The stand-in (mean a^p)^(1/p) of the amplitude a, and each place's weight in it."""
        factor = _factors(densities)[self.candidate // (2 * fields.shape[1])]
        amplitude = np.sqrt(self.squares(fields) * factor)
        amplitude -= amplitude.min()  # or an offset, as in kelvins, would flatten it
        shares = amplitude / (top := amplitude.max() + 1e-300)
        emphasis = np.maximum(shares, 1e-24 ** (1 / self.power)) ** (self.power - 1)
        norm = top * np.mean(emphasis * shares) ** (1 / self.power)
        return self.factor * norm, emphasis / emphasis.max()


@dataclass(frozen=True)
class PeakWatch(Stored):
    """Each row of `steps` has the outputs' changes, the slopes' relative errors in those, and the
    changes of the `heights`. Each row of `trace` has a peak's true value and its stand-in."""

    NAMES = "steps", "trace", "credit"

    steps: Array
    trace: Array
    credit: int  # steps that it takes to end the watch

    @classmethod
    def new(cls) -> PeakWatch:
        return cls(np.empty(0), np.empty((0, 2)), c.ENOUGH_FITS)

    def plus(self, changes: Array, errors: Array, rises: Array, on_trial: bool) -> PeakWatch:
        """While a stand-in is `on_trial`, every step counts towards the end of the watch."""
        row = np.r_[changes, errors, rises][None]
        steps = np.vstack([self.steps, row])[-c.STEPS_WATCHED :] if self.steps.size else row
        return PeakWatch(
            steps, self.trace, self.credit - bool(on_trial or np.all(errors <= c.POOR_FIT))
        )

    @property
    def watching(self) -> bool:
        return self.credit > 0

    def found(self, outputs: int) -> Peak | None:
        if len(self.steps) < c.EVIDENCE or not self.watching:
            return None
        for output in range(outputs):
            steps = self.steps[-c.EVIDENCE :]
            peak, misfits, by_means = _fits(steps, output, outputs)
            if _fits(self.steps, output, outputs)[1][peak.candidate] > c.NO_FIT:
                continue
            rival = min(np.median(steps[:, outputs + output]), by_means, 1)
            # A peak that stays put, such as the sag under a load, is as smooth as its field.
            # Once the slopes have had their time, one that only shifts is rough enough.
            least = c.JUMP if len(self.steps) < c.STEPS_WATCHED else 0
            jumps = np.abs(steps[:, 2 * outputs + misfits.size + peak.candidate]) > least
            rough = jumps.sum() >= c.JUMPS or (
                not least and misfits.min() < c.POOR_FIT / 2 < rival / 4
            )
            if rough and rival > c.POOR_FIT and misfits.min() < c.GOOD_FIT * rival:
                return peak
        return None

    def following(self, peak: Peak, values: Array, outputs: int) -> tuple[PeakWatch, Peak | None]:
        """Note a step. Sharpen a stand-in that has stalled, and replace one that misleads."""
        trace = np.vstack([self.trace, values])
        true, smooth = trace.T
        if self.watching:
            other, misfits, _ = _fits(self.steps, peak.output, outputs)
            barren = (
                len(trace) == c.STAGE_PATIENCE and not peak.output and true[1:].min() >= true[0]
            )
            if barren or misfits.min() > c.NO_FIT:
                return replace(self, credit=0), None
            if misfits[peak.candidate] > max(misfits.min() / c.GOOD_FIT, 2 * c.POOR_FIT):
                return self.on_trial(), other
        if peak.power < c.POWERS[-1]:
            slow = len(trace) >= c.STAGE_PATIENCE and abs(smooth[-1]) > (1 - c.SLOW) * abs(
                smooth[-c.STAGE_PATIENCE]
            )
        else:
            gain = len(trace) > c.RIPE and true[: -c.RIPE].min() - true[-c.RIPE :].min()
            slow = len(trace) > c.RIPE and gain < c.LAST_GAIN * abs(smooth[-1])
        if slow:
            return self.restarted(), replace(peak, stage=peak.stage + 1)
        return replace(self, trace=trace), peak

    def restarted(self) -> PeakWatch:
        return replace(self, trace=self.trace[:0])

    def on_trial(self) -> PeakWatch:
        return PeakWatch(self.steps, self.trace[:0], c.ENOUGH_FITS)


def _fits(steps: Array, output: int, outputs: int) -> tuple[Peak, Array, float]:
    """The peak that explains `output` best, each peak's relative error, and the best mean's."""
    change, rises = steps[:, output, None], steps[:, 2 * outputs :]
    factors = np.median(change / rises, axis=0)
    misfits = np.nan_to_num(
        np.quantile(np.abs(factors * rises / change - 1), c.ERROR_QUANTILE, axis=0), nan=np.inf
    )
    misfits[~(factors * (-1 if output else 1) > 0)] = np.inf  # only a high peak is bad
    count = misfits.size // 4
    peaks, means = misfits[:count], misfits[2 * count :]
    best = int(peaks.argmin())
    return Peak(output, best, float(factors[best])), peaks, means.min()
