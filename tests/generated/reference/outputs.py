"""The outputs of a run, each as something that a result can be held against."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tests.generated.reference import reproduction
from tests.generated.reference.solve import QUICK, solve

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NOTHING = 1e-9  # A difference that counts as none, even from 0.


@dataclass
class Expected:
    """An output's `value`, whose errors are measured against `scale`.

    Its axes are time, if it has that, and then every stratum. Where the manual allows a range, it
    reaches from `value` to `upper`.
    """

    value: np.ndarray
    scale: float | np.ndarray
    upper: np.ndarray | None = None

    def agrees(self, result, tolerance):
        margin = tolerance * self.scale + _NOTHING
        upper = self.value if self.upper is None else self.upper
        within = (result >= self.value - margin) & (result <= upper + margin)
        return bool(np.all(within | (np.isnan(result) & np.isnan(self.value))))


@dataclass
class PeakTime:
    """The time of a peak. Any time at which the curve is at its peak will do."""

    value: np.ndarray
    curve: "Curve"

    def agrees(self, result, tolerance):
        if not np.isfinite(result).all():
            return False
        least = self.curve.peak.value - tolerance * self.curve.scale - _NOTHING
        reached = [(result == t) & (self.curve.around(t, tolerance) >= least) for t in result.flat]
        return bool(np.any(reached, axis=0).all())


def outputs(run, accuracy=QUICK):
    """Return what is expected of each output of a run, by name, or raise `Failed`."""
    with np.errstate(all="ignore"):
        results = _Results(run, accuracy)
        wanted = run.model.output
        return {name: results.trajectory(name) for name in wanted.get("trajectories", [])} | {
            name: results.summary(name) for name in wanted.get("summaries", [])
        }


def output_times(model):
    stop, step = model.time["stop"], model.time.get("step")
    if step:
        return np.append(np.arange(0, stop, step), stop).astype(float)
    return np.linspace(0, stop, model.time.get("points", 101))


class _Results:
    """Reads outputs by their names, and solves the run when the first needs that."""

    def __init__(self, run, accuracy):
        self.run, self.model, self.accuracy = run, run.model, accuracy
        self._curves = {}

    @functools.cached_property
    def solution(self):
        return solve(self.run, float(self.model.time["stop"]), self.accuracy)

    @functools.cached_property
    def moments(self):
        return [self.solution.at(t) for t in output_times(self.model)]

    def curve(self, name):
        if name not in self._curves:
            self._curves[name] = Curve(self.solution, name, self.accuracy.spacing)
        return self._curves[name]

    def trajectory(self, name):
        if name == "rt":
            values = [self._plain(reproduction.rt(moment)) for moment in self.moments]
            return _relative(np.array(values))
        if name.endswith("_cumulative"):
            curve = self.curve(name.removesuffix("_cumulative"))
            return _relative(curve.integrals(output_times(self.model)))
        curve = self.curve(name)
        return Expected(np.array([curve.at(moment) for moment in self.moments]), curve.scale)

    def summary(self, name):
        if name == "r0":
            at = self.model.output.get("r0_at", "rest")
            return _relative(self._plain(reproduction.r0(self.run, at)))
        if name in self.model.fixed:
            return _relative(self._plain(self.run.fixed(name)))
        if name.endswith("_peak_time"):
            curve = self.curve(name.removesuffix("_peak_time"))
            return PeakTime(curve.peak_time, curve)
        subject, _, kind = name.rpartition("_")
        if kind == "count":
            return self._count(subject)
        if kind == "time":
            first = [*self.solution.firings[subject], math.nan][0]
            return Expected(self._plain(first), self.solution.final.t)
        curve = self.curve(subject)
        if kind == "final":
            return Expected(curve.at(self.solution.final), curve.scale)
        if kind == "integral":
            return _relative(curve.integrals(np.array([self.solution.final.t]))[0])
        if kind == "peak":
            return curve.peak
        raise NotImplementedError(f"The reference does not know the output {name}.")

    def _count(self, event):
        """Return an event's count, which has no upper limit if its firings crowd without end.

        That happens if each firing undoes its own condition by less than the one before. Rounding
        then decides where the series stops.
        """
        times = self.solution.firings[event]
        gaps = np.diff(times) / self.solution.final.t
        is_conditional = any(each.when for each in self.model.events if each.name == event)
        if is_conditional and ((gaps > 0) & (gaps < 1e-9)).any():
            return Expected(self._plain(1 + (gaps > 1e-6).sum()), 0.0, self._plain(math.inf))
        return Expected(self._plain(len(times)), 0.0)

    def _plain(self, value):
        return (value + np.zeros(self.model.strata.shape([])))[0]


def _relative(values):
    return Expected(values, np.abs(values).max())


class Curve:
    """One name along the continuous solution. `scale` is the largest size that it reaches."""

    def __init__(self, solution, name, spacing):
        self.solution, self.name = solution, name
        starts = [stretch.start for stretch in solution.stretches] + [solution.final]
        shapes = [np.shape(moment.value(name)) for moment in starts]
        self._zeros = np.zeros(np.broadcast_shapes(solution.final.model.strata.shape([]), *shapes))
        self._spacing = spacing

    def at(self, moment):
        return (moment.value(self.name) + self._zeros)[0]

    def _along(self, stretch, times):
        zeros = np.zeros((len(times), *self._zeros.shape))
        return (stretch.at(times).value(self.name) + zeros)[:, 0]

    @functools.cached_property
    def _samples(self):
        """Each stretch, with close times up to just before its end, and the values there."""
        samples = []
        for stretch in self.solution.stretches:
            start, end = stretch.start.t, np.nextafter(stretch.end, -math.inf)
            times = np.linspace(start, end, math.ceil((end - start) / self._spacing) + 2)
            samples.append((stretch, times, self._along(stretch, times)))
        return samples

    @functools.cached_property
    def scale(self):
        sizes = [np.abs(values).max() for _, _, values in self._samples]
        final = self.solution.final
        largest = max(*sizes, np.abs(self.at(final)).max())
        if largest == 0 and self.name in final.model.shapes:
            # Times that differ by rounding are one moment, in which a little may flow in.
            return 1e-7 * max(np.max(final.value(name)) for name in final.model.shapes)
        return largest

    @functools.cached_property
    def _near_peaks(self):
        """Times and values, with many close around the highest sample of each stretch and label."""
        final = self.solution.final
        all_times, all_values = [[final.t]], [[self.at(final)]]
        for stretch, times, values in self._samples:
            for best in set(values.argmax(axis=0).flat):
                low, high = times[max(best - 1, 0)], times[min(best + 1, len(times) - 1)]
                all_times.append(np.linspace(low, high, 101))
                all_values.append(self._along(stretch, all_times[-1]))
        return np.concatenate(all_times), np.concatenate(all_values)

    @functools.cached_property
    def peak(self):
        """The peak. The manual leaves open whether a value that lasts no time at all counts."""
        lasting = self._near_peaks[1].max(axis=0)
        fleeting = [self.at(moment) for moment in self.solution.fleeting]
        return Expected(lasting, self.scale, np.max([lasting, *fleeting], axis=0))

    @property
    def peak_time(self):
        times, values = self._near_peaks
        return times[values.argmax(axis=0)]

    def around(self, t, tolerance):
        """Return the highest value at `t`, or at a jump that is within the tolerance of it."""
        reach = tolerance * self.solution.final.t
        with np.errstate(all="ignore"):
            moments = [self.solution.at(max(t, 0.0)), self.solution.final, *self.solution.fleeting]
            values = [self.at(moment) for moment in moments if abs(moment.t - t) <= reach]
            for _, times, sampled in self._samples:
                values += [sampled[end] for end in (0, -1) if abs(times[end] - t) <= reach]
        return np.max([self._zeros[0] - math.inf, *values], axis=0)

    def integrals(self, times):
        """Return the integral from 0 to each of `times`, by Gauss's rule within each step."""
        totals = np.zeros((len(times), *self._zeros.shape[1:]))
        for stretch in self.solution.stretches:
            inside = times[(times > stretch.start.t) & (times < stretch.end)]
            cuts = np.union1d(stretch.states.ts, inside)
            halves = np.diff(cuts)[:, None] / 2
            nodes = (cuts[:-1, None] + halves * (1 + _NODES)).ravel()
            counted = np.repeat(cuts[1:], len(_NODES)) <= times[:, None]
            weights = counted * (halves * _WEIGHTS).ravel()
            totals += np.tensordot(weights, self._along(stretch, nodes), axes=1)
        return totals
