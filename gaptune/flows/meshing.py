"""What a design's mesh costs, and how wrong it is."""

from dataclasses import dataclass, replace

from gaptune.em.grid import Accuracy
from gaptune.em.job import Band, Mesh
from gaptune.em.modes import find_modes, mode_runs
from gaptune.em.record import jobs_for
from gaptune.em.runner import Runner, estimate
from gaptune.em.scattering import plan
from gaptune.errors import ConvergenceError
from gaptune.flows.couplings import Bench, measure_couplings
from gaptune.flows.design import Design

# Halving the cells takes off at least half of the error, so the error is at most twice the change.
_SAFETY = 2.0


@dataclass(frozen=True, eq=False)
class Cost:
    mesh: Mesh
    runs: int
    cells: int
    steps: int
    seconds: float
    megabytes: float
    """All four are for each run, on one core."""


def cost(design: Design, band: Band, accuracy: Accuracy) -> Cost:
    """Of `simulate` if the layout has two ports, else of `modes`. It needs no solver."""
    with design.blamed():
        if len(design.board.layout.ports) == 2:
            made = plan(design.board, band, accuracy)
            mesh, runs, cycles = made.mesh, list(made.runs), made.cycles
        else:
            mesh, runs, cycles = mode_runs(design.board, band, accuracy)
        job = jobs_for(mesh, runs[:1], cycles)[0]
    return Cost(mesh, len(runs), job.cells, job.steps, *estimate(job))


def mesh_error(runner: Runner, design: Design, band: Band, accuracy: Accuracy) -> dict[str, float]:
    """Bounds on the error in frequency and in each coupling, from a second mesh with half the cell size."""
    with design.blamed():
        coarse, fine = (find_modes(runner, design.board, band, level) for level in (accuracy, accuracy.halved()))
    if not (coarse and fine):
        raise ConvergenceError(f"no mode lies from {band[0]:g} to {band[1]:g} MHz, so the error cannot be measured.")
    few, many = sorted((coarse, fine), key=len)  # a mode at the band's edge may be in only one list
    shifts = [
        min(
            abs(other.frequency_mhz / mode.frequency_mhz - 1)
            for other in many
            if other.parity == mode.parity or len(few) < len(many)
        )
        for mode in few
    ]
    errors = {"frequency_percent": 100 * _SAFETY * max(shifts)}
    if design.generator:
        bench = Bench(runner, accuracy)
        first, second = (
            measure_couplings(it, design).values for it in (bench, replace(bench, accuracy=accuracy.halved()))
        )
        errors |= {name: _SAFETY * abs(first[name] - second[name]) for name in first}
    return errors
