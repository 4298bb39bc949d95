"""Targets against results: the verdict that is reported, and the smooth version that the tuner descends."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gaptune.em.axis import Floats
from gaptune.flows.response import Response
from gaptune.flows.target import Target

# The tuner aims beyond each target, so that what it meets still holds on a finer mesh.
GUARD = 0.0012  # of the centre frequency, added to each end of the passband
_AIM_DB, _SURE_DB = 4.0, 0.7
_FIRM = 6.0  # the weight of a miss, against that of a thin margin


@dataclass(frozen=True)
class Check:
    name: str
    wanted: str
    found: str
    met: bool


def coupling_aim(target: Target, name: str) -> tuple[float, float]:
    """The value to aim at, and how near is near enough."""
    wanted, tolerance = target.couplings[name], target.coupling_tolerance
    if isinstance(wanted, str):
        return (target.sign_margin + tolerance) * (1 if wanted == "positive" else -1), tolerance
    return wanted, wanted * target.Qe_tolerance_percent / 100 if name == "Qe" else tolerance


def coupling_miss(target: Target, name: str, value: float) -> float:
    """In tolerances. A sign is never missed by having too much of it."""
    aim, tolerance = coupling_aim(target, name)
    if isinstance(target.couplings[name], str):
        return max(0.0, (abs(aim) - value * np.sign(aim)) / tolerance)
    return (value - aim) / tolerance


def shown(name: str, value: float) -> str:
    return f"{value:.2f}" if name[0] in "Qf" else f"{value:+.5f}"


def delay_span_mhz(target: Target) -> float:
    assert target.passband_mhz
    return target.delay_span_mhz or (target.passband_mhz[1] - target.passband_mhz[0]) / 2


def paired(wanted_mhz: tuple[float, ...], found_mhz: list[float]) -> dict[int, float]:
    """For each wanted zero, by index, its own found one. The nearest pairs are made first."""
    result: dict[int, float] = {}
    for _, n, zero in sorted((abs(z - w), n, z) for n, w in enumerate(wanted_mhz) for z in found_mhz):
        if n not in result and zero not in result.values():
            result[n] = zero
    return result


def checks(target: Target, couplings: Mapping[str, float], response: Response | None) -> list[Check]:
    result = []
    for name, wanted in target.couplings.items():
        aim, tolerance = coupling_aim(target, name)
        text = f"{wanted} by {target.sign_margin:g}" if isinstance(wanted, str) else f"{aim:g} ± {tolerance:.3g}"
        miss = coupling_miss(target, name, couplings[name])
        result.append(Check(name, text, shown(name, couplings[name]), bool(abs(miss) <= 1 + 1e-9)))
    if response is None:
        return result
    if target.passband_mhz and target.center_mhz:
        low, high = target.passband_mhz
        if target.return_loss_db:
            found = response.return_loss_db(low, high)
            name, text = f"return loss, {low:g} to {high:g} MHz", f"≥ {target.return_loss_db:g} dB"
            result.append(Check(name, text, f"{found:.2f} dB", found >= target.return_loss_db))
        else:
            droop = response.s21_db.max() - response.over(response.s21_db, low, high).min()
            name = f"fall of S21, {low:g} to {high:g} MHz"
            result.append(Check(name, "≤ 3 dB", f"{droop:.2f} dB", bool(droop <= 3)))
        if target.delay_ripple_ns:
            span = delay_span_mhz(target)
            found = response.delay_ripple_ns(target.center_mhz, span)
            name, text = f"delay ripple over {span:g} MHz", f"≤ ±{target.delay_ripple_ns:g} ns"
            result.append(Check(name, text, f"±{found:.3f} ns", found <= target.delay_ripple_ns))
    zeros = paired(target.zeros_mhz, response.zeros_mhz)
    for n, zero in enumerate(target.zeros_mhz):
        tolerance = target.zero_tolerance(zero)
        text, met = (f"{zeros[n]:.2f} MHz", abs(zeros[n] - zero) <= tolerance) if n in zeros else ("none", False)
        result.append(Check(f"zero at {zero:g} MHz", f"{zero:g} ± {tolerance:.3g} MHz", text, met))
    for stop in target.rejection:
        found = -float(response.over(response.s21_db, *stop.band_mhz).max())
        name = f"rejection, {stop.band_mhz[0]:g} to {stop.band_mhz[1]:g} MHz"
        result.append(Check(name, f"≥ {stop.db:g} dB", f"{found:.2f} dB", found >= stop.db))
    return result


def _near(misses: Floats) -> Floats:
    """For misses in tolerances: a gentle pull to the middle, and a firm one from half way out."""
    return np.concatenate([0.5 * misses, _FIRM / 2 * np.maximum(np.abs(misses) - 0.55, 0)])


class Objective:
    """Residuals that are all zero when every target is met with margin."""

    def __init__(self, target: Target, order: int) -> None:
        self.target = target
        grids: dict[str, Floats] = {"none": np.empty(0)}
        if target.passband_mhz and target.center_mhz:
            low, high = target.passband_mhz
            guard = min(GUARD * target.center_mhz, 0.1 * (high - low))
            inside = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 8 * order + 1))) / 2
            grids["pass"] = np.r_[inside, low - guard, high + guard]
            if target.delay_ripple_ns:
                span = target.center_mhz + delay_span_mhz(target) * np.linspace(-0.5, 0.5, 17)
                grids["delay"] = np.r_[span - 1e-5 * low, span + 1e-5 * low]
        for n, stop in enumerate(target.rejection):
            grids[f"stop{n}"] = np.linspace(*stop.band_mhz, 25)
        self.frequency_mhz = np.concatenate(list(grids.values()))
        ends = np.cumsum([0, *map(len, grids.values())])
        self._parts = {name: slice(start, stop) for name, start, stop in zip(grids, ends, ends[1:], strict=False)}

    def __call__(self, s: np.ndarray, zero_misses_mhz: Floats, couplings: Mapping[str, float]) -> Floats:
        """`s` is at `frequency_mhz`."""
        target, parts = self.target, self._parts
        zeros = zero_misses_mhz / [target.zero_tolerance(zero) for zero in target.zeros_mhz]
        result = [_near(np.r_[zeros, [coupling_miss(target, name, couplings[name]) for name in target.couplings]])]

        def below(level: Floats, limit_db: float, scale: float) -> None:
            for margin_db, weight in ((_AIM_DB, 1.0), (_SURE_DB, _FIRM)):
                result.append(weight * scale * np.maximum(level - 10 ** (-(limit_db + margin_db) / 20), 0))

        if "pass" in parts:
            limit = target.return_loss_db or 10
            reflection = np.maximum(np.abs(s[parts["pass"], 0, 0]), np.abs(s[parts["pass"], 1, 1]))
            scale = 1.5 * 10 ** (limit / 20)
            below(reflection[:-2], limit, scale)
            below(reflection[-2:], limit - 2.5, scale)
        for n, stop in enumerate(target.rejection):
            # In nepers: a stop band can be missed by a factor of a hundred.
            excess = np.log(np.abs(s[parts[f"stop{n}"], 1, 0]) + 1e-9) + stop.db / 8.686
            result += [0.7 * np.maximum(excess + 0.2, 0), _FIRM * np.maximum(excess + 0.06, 0)]
        if "delay" in parts and target.delay_ripple_ns:
            before, after = s[parts["delay"], 1, 0].reshape(2, -1)
            delay = (
                1e3
                * np.angle(before / after)
                / (2 * np.pi * np.diff(self.frequency_mhz[parts["delay"]].reshape(2, -1), axis=0)[0])
            )
            excess = np.abs(delay - (delay.max() + delay.min()) / 2) / target.delay_ripple_ns
            result += [0.5 * np.maximum(excess - 0.6, 0), _FIRM / 3 * np.maximum(excess - 0.88, 0)]
        return np.concatenate(result)
