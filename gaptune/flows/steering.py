"""The circuit model that the tuner steers by: a simulated filter, and how it moves with its dimensions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from gaptune.circuit.matrix import CouplingMatrix
from gaptune.circuit.tracking import Tracked, Tracker
from gaptune.em.axis import Floats
from gaptune.flows.design import Design
from gaptune.flows.goals import Check, Objective
from gaptune.flows.response import Response
from gaptune.flows.simulate import Simulation

Box = tuple[Floats, Floats]

_ROOM = 0.62  # wanted between a zero and the next, as a share of its distance from the centre
_LEAST_FALL = 0.3  # a lone zero has a fall of 1, and a double zero has none


class Sensitivities:
    """Slopes of the tracker's values by the coordinate of each dimension, refined by every step taken.

    Each row is a Kalman filter. It is Broyden's update, with each slope yielding as far as it is in doubt.
    """

    def __init__(self, tracker: Tracker, slopes: Floats, couplings: dict[str, Floats]) -> None:
        self.slopes, self.couplings = slopes.copy(), couplings
        self.steered = ~np.isin(tracker.roles, ("loss", "leak")) | (tracker.kinds == 1)
        # What a dimension does to the main entries bounds what it can do to those that no pair run shows.
        self.sizes = np.linalg.norm(slopes, axis=0) + 0.05
        self.floor = tracker.spreads * 0.02
        doubt = 0.2 * np.abs(slopes) + 0.12 * np.outer(tracker.spreads, np.minimum(self.sizes, 4))
        self.covariances = np.array([np.diag(row**2) for row in doubt])

    def learn(self, step: Floats, change: Floats) -> None:
        for row in np.flatnonzero(self.steered):
            along = self.covariances[row] @ step
            noise = self.floor[row] ** 2 + (0.1 * np.linalg.norm(self.slopes[row] * step) * np.abs(step).max()) ** 2
            gain = along / (step @ along + noise)
            self.slopes[row] += gain * (change[row] - self.slopes[row] @ step)
            self.covariances[row] -= np.outer(gain, along)

    def toward(self, miss: Floats, weights: Floats, box: Box) -> Floats:
        """The step that best makes up a miss in the tracker's values."""
        system = np.vstack([weights[:, None] * self.slopes, 0.15 * np.eye(len(self.sizes))])
        return np.asarray(lsq_linear(system, np.r_[weights * miss, np.zeros(len(self.sizes))], box, "bvls").x)


def ideal_weights(tracker: Tracker, slope: float = 1.0) -> Floats:
    """How much each value matters in coming near a synthesised matrix. Strays cannot be chosen."""
    weights = {"f": 1.0, "Q": 1.5, "main": 1.5, "cross": 1.5, "a": slope}
    return np.array([weights.get(role, 0.0) for role in tracker.roles])


@dataclass(frozen=True, eq=False)
class State:
    """One evaluation of the whole filter."""

    design: Design
    simulation: Simulation
    response: Response
    """What the targets are judged on: the simulation, or what a measured board makes of it."""
    tracked: Tracked
    couplings: dict[str, float]
    checks: list[Check]

    @property
    def met(self) -> bool:
        return all(check.met for check in self.checks)


def _numerator(matrix: CouplingMatrix, omega: Floats) -> tuple[Floats, Floats]:
    """The polynomial whose roots are the zeros, scaled to 1 at the centre; and how steeply it falls outwards.

    The fall is per unit of log Omega, and changes its sign from each wanted zero to the next one out.
    """
    h = 1e-3
    places = (np.append(omega, 0)[:, None] + [-h, 0, h])[..., None, None]
    resonators = np.diag(np.pad(np.ones(matrix.order), 1))
    values = np.linalg.det((places * (resonators + matrix.slope) - matrix.m)[..., 1:, :-1])
    below, at, above = values[:-1].T / (values[-1, 1] + 1e-300)
    nearer = (np.abs(omega) < np.abs(omega)[:, None]) & (omega * omega[:, None] > 0)
    return at, (below - above) / (2 * h) * omega * (-1.0) ** nearer.sum(axis=1)


def to_zero(matrix: CouplingMatrix, omega: Floats) -> Floats:
    """About the distance from each Omega to a real zero. Where there is none, it still points the way to one."""
    at, fall = _numerator(matrix, omega)
    return np.asarray(at * omega / np.hypot(np.maximum(fall, 0), _LEAST_FALL))


def _crowding(matrix: CouplingMatrix, omega: Floats) -> Floats:
    """Above 0 for a zero with an unwanted one close by. It meets its target too, but the least error moves it far."""
    zeros, near = matrix.zeros() if omega.size else np.empty(0), np.zeros(omega.size)
    for n, wanted in enumerate(omega):
        if len(zeros) > 1 and np.count_nonzero(np.abs(omega / wanted - 1) < 2 * _ROOM) == 1:
            own, *others = zeros[np.argsort(np.abs(zeros - wanted))]
            # The gap to the next zero is negative if that one lies nearer the band, or if the two have merged.
            gaps = [(z - own).real / wanted for z in others if not z.imag and z.real * wanted > 0]
            gap = -2 * abs(own.imag / wanted) if own.imag else min(gaps, key=abs, default=np.inf)
            near[n] = max(_ROOM - gap, 0) if own.imag or gap > -_ROOM else 0
    return np.append(np.clip(_LEAST_FALL - _numerator(matrix, omega)[1], 0, 1), np.minimum(near, 2 * _ROOM))


def shifted(tracker: Tracker, response: Response, tracked: Tracked, offset: Floats) -> tuple[Response, Tracked]:
    """A filter with its coupling matrix moved, and all that the matrix misses left as it is."""
    frequency, model = response.frequency_mhz, tracker.moved(tracked, tracked.values + offset)
    s = np.asarray(response.s + model.s(frequency) - tracked.model.s(frequency))
    return Response(frequency, s), Tracked(tracked.values + offset, model, tracked.error)


class Surrogate:
    """The targets' residuals after a step. At no step it is the simulation itself, strays and all."""

    def __init__(self, tracker: Tracker, objective: Objective, state: State) -> None:
        self.tracker, self.objective, self.state = tracker, objective, state
        frequency, model, band = objective.frequency_mhz, state.tracked.model, tracker.band
        self.omega, self.lines = band.omega(frequency), model.lines(frequency)
        self.unmodelled = state.response.at(frequency) - model.s(frequency)
        # The model's zeros are a little off the simulation's; aim them off by as much.
        wanted = np.array(objective.target.zeros_mhz)
        modelled, found = model.matrix.zeros_mhz(), np.array(state.response.zeros_mhz)
        for n, zero in enumerate(wanted if modelled.size and found.size else ()):
            nearest = found[np.abs(found - zero).argmin()]
            offset = modelled[np.abs(modelled - nearest).argmin()] - nearest
            if abs(offset) < 0.2 * abs(nearest - band.f0_mhz) and (nearest - band.f0_mhz) * (zero - band.f0_mhz) > 0:
                wanted[n] += offset
        self.zeros = band.omega(wanted)
        self.mhz_per_omega = band.bandwidth_mhz / (1 + (band.f0_mhz / wanted) ** 2)

    def residuals(self, values: Floats, couplings: dict[str, float]) -> Floats:
        matrix = self.tracker.matrix(values)
        s = matrix.s(self.omega) * self.lines + self.unmodelled
        misses = to_zero(matrix, self.zeros) * self.mhz_per_omega
        # A zero that is far off must not outweigh the passband.
        scale = self.tracker.band.bandwidth_mhz / 4
        return np.append(
            self.objective(s, scale * np.arcsinh(misses / scale), couplings), 8 * _crowding(matrix, self.zeros)
        )

    @cached_property
    def merit(self) -> float:
        return float(np.linalg.norm(self.residuals(self.state.tracked.values, self.state.couplings)))

    def _wanted(self, ideal: Floats) -> Floats:
        """The matrix that would meet the targets given the filter's strays, found from the synthesised one."""
        now, weights = self.state.tracked.values, ideal_weights(self.tracker, slope=6)
        free = np.eye(len(now))[:, weights > 0]

        def after(change: Floats) -> Floats:
            return np.append(self.residuals(now + free @ change, self.state.couplings), weights @ free * change)

        reach = np.full(free.shape[1], 3.0)
        return now + free @ _descend(after, (ideal - now) @ free, (-reach, reach), 1 / (weights @ free))[1]

    def best_step(self, known: Sensitivities, box: Box, ideal: Floats | None) -> tuple[Floats, float]:
        """The step within the box that the model likes best, and the merit that it promises."""
        state = self.state
        caution = np.maximum(0.4 * known.sizes, 3)  # the longer a step, the less the model knows of it

        def after(step: Floats) -> Floats:
            couplings = {name: value + float(known.couplings[name] @ step) for name, value in state.couplings.items()}
            return np.append(
                self.residuals(state.tracked.values + known.slopes @ step, couplings),
                np.r_[caution * step, 2 * known.sizes * step**2],
            )

        starts = [np.zeros(len(caution))]
        if ideal is not None:
            miss = self._wanted(ideal) - state.tracked.values
            starts.append(known.toward(miss, ideal_weights(self.tracker, slope=6), box))
        step = min((_descend(after, start, box, 1 / known.sizes) for start in starts), key=lambda it: it[0])[1]
        return step, float(np.linalg.norm(after(step)[: -2 * len(step)]))


def _descend(residuals: Callable[[Floats], Floats], start: Floats, box: Box, scale: Floats) -> tuple[float, Floats]:
    # The solver takes its first radius from the start's size, so the origin is moved away from the start.
    shift = 0.1 * scale - np.clip(start, *box)
    result = least_squares(
        lambda x: residuals(x - shift), 0.1 * scale, bounds=(box[0] + shift - 1e-12, box[1] + shift + 1e-12),
        x_scale=scale, ftol=1e-4, xtol=1e-5, max_nfev=60,
    )  # fmt: skip
    return float(result.cost), result.x - shift
