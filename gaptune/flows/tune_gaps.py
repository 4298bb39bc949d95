"""Targets that one dimension each can meet: couplings, Qe, or one zero."""

import math
from collections.abc import Callable
from functools import partial

from gaptune.errors import InputError
from gaptune.flows.couplings import Bench, coupling_names, measure_couplings
from gaptune.flows.design import Design
from gaptune.flows.freedom import Freedom, varied
from gaptune.flows.goals import checks, coupling_aim, coupling_miss, shown
from gaptune.flows.outcome import OnStep, Step, Tuning
from gaptune.flows.search import Found, solve
from gaptune.flows.simulate import Simulation, simulate

_ROUNDS = 5


def _assigned(design: Design, quantities: list[str]) -> dict[str, str]:
    """A dimension for each quantity: its own knob if that is free, else another that is."""
    knobs = design.shape("tuning").knobs
    free = varied(design, [knobs[quantity] for quantity in quantities])
    spare = [name for name in free if name not in [knobs[quantity] for quantity in quantities]]
    chosen = {quantity: knobs[quantity] for quantity in quantities if knobs[quantity] in free}
    return chosen | dict(zip([quantity for quantity in quantities if quantity not in chosen], spare, strict=False))


def _search(
    design: Design,
    name: str,
    measure: Callable[[Design], float | None],
    aim: float,
    tolerance: float,
    label: str,
) -> tuple[Design, Found, str]:
    """Move one dimension. Also gives the reason for a miss."""
    freedom = Freedom(design, [name])
    now = design.dimensions[name]
    low, high = (freedom.limit(design, name, towards) for towards in (0, 100 * (now + 1)))
    found = solve(
        lambda value: measure(design.changed({name: value})),
        now,
        aim,
        tolerance,
        (low.value, high.value),
        lambda value: freedom.rounded(name, value),
        float(freedom.offsets[0]),
    )
    reason = ""
    if not found.samples:
        reason = f"There is no {label} to move at {name} = {now:g} mm."
    elif found.exhausted:
        least, most = (shown(label, value) if label[0] in "KQ" else f"{value:.1f} MHz" for value in found.reach)
        reason = (
            f"The reachable range of {label} is {least} to {most}, with {name} from {low.value:g} mm "
            f"({low.reason.rstrip('.')}) to {high.value:g} mm ({high.reason.rstrip('.') or 'the end of the search'})."
        )
    elif not found.met:
        reason = f"No {name} on the {freedom.grid:g} mm grid brings {label} within its tolerance."
    return design.changed({name: found.best}), found, reason


def tune_couplings(bench: Bench, design: Design, on_step: OnStep) -> Tuning:
    """Each coupling by its own dimension, in rounds, since each moves the others a little."""
    target = design.target
    knobs = _assigned(design, list(target.couplings))
    design = Freedom(design, list(knobs.values())).with_values(
        design, {n: design.dimensions[n] for n in knobs.values()}
    )
    steps: list[Step] = []
    reasons: dict[str, str] = {
        q: f"tune.vary and tune.pin leave no dimension for {q}." for q in target.couplings if q not in knobs
    }
    reachable = {}

    def measured(candidate: Design, quantity: str) -> float:
        value = bench.value(candidate, quantity)
        step = Step("pairs", {name: candidate.dimensions[name] for name in knobs.values()}, {quantity: value})
        if step not in steps:
            steps.append(step)
            on_step(step)
        return value

    for _ in range(_ROUNDS):
        before = design.dimensions
        for quantity, name in knobs.items():
            if quantity in reasons or abs(coupling_miss(target, quantity, measured(design, quantity))) <= 1:
                continue
            measure = partial(measured, quantity=quantity)
            design, found, reason = _search(design, name, measure, *coupling_aim(target, quantity), quantity)
            if reason:
                reasons[quantity] = reason
            if found.exhausted:
                reachable[quantity] = found.reach
        if design.dimensions == before:
            break
    verdict = checks(target, measure_couplings(bench, design, target.couplings).values, None)
    missed = [reasons[check.name] for check in verdict if not check.met and check.name in reasons]
    return Tuning(design, verdict, steps, {"filter": 0, "pair": len(bench.seen)}, None, missed, reachable)


def tune_zero(bench: Bench, design: Design, name: str, on_step: OnStep) -> Tuning:
    """One zero by one dimension. The zero followed is the nearest on the wanted side of the passband."""
    (wanted,) = design.target.zeros_mhz
    design = Freedom(design, [name]).with_values(design, {name: design.dimensions[name]})
    steps: list[Step] = []
    simulations: dict[float, Simulation] = {}

    def measured(candidate: Design) -> float | None:
        simulation = simulations[candidate.dimensions[name]] = simulate(bench.runner, candidate, bench.accuracy)
        response = simulation.response
        steps.append(Step(bench.accuracy.name, {name: candidate.dimensions[name]}, {}, None, response.zeros_mhz))
        on_step(steps[-1])
        peak = response.frequency_mhz[response.s21_db.argmax()]
        beside = [zero for zero in response.zeros_mhz if (zero > peak) == (wanted > peak)]
        return min(beside, key=lambda zero: math.fabs(zero - wanted), default=None)

    design, found, reason = _search(
        design,
        name,
        measured,
        wanted,
        design.target.zero_tolerance(wanted),
        "zero on that side of the passband",
    )
    simulation = simulations[design.dimensions[name]]
    verdict = checks(design.target, {}, simulation.response)
    reachable = {"zero_mhz": found.reach} if found.exhausted else {}
    evaluations = {"filter": len(simulations), "pair": 0}
    return Tuning(design, verdict, steps, evaluations, simulation, [reason] if reason else [], reachable)


def require_known_couplings(design: Design) -> None:
    generator, known = design.shape("tuning"), coupling_names(design)
    for name in design.target.couplings:
        if name not in known:
            raise InputError(
                f"{design.path}: target.{name} is not a coupling of {generator.name}, which has {', '.join(known)}."
            )
