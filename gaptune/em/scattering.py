"""S-parameters from a short record whose tail is continued by its poles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gaptune.em.axis import Floats
from gaptune.em.grid import Accuracy
from gaptune.em.job import Band, Mesh, Pulse, Wiring
from gaptune.em.ports import PROBES, Terminal, terminal
from gaptune.em.probes import spread
from gaptune.em.record import Run, until_settled
from gaptune.em.ringdown import Ringdown
from gaptune.em.runner import Runner
from gaptune.em.symmetry import place
from gaptune.layout.board import Board

_SETTLED = 75  # S may move by this multiple of the accuracy's tolerance


@dataclass(frozen=True)
class Plan:
    """The runs that give a board's S-parameters."""

    mesh: Mesh
    terminals: tuple[Terminal, ...]
    runs: tuple[Run, ...]
    cycles: float

    def s(self, spectra: Sequence[np.ndarray], frequency_mhz: Floats) -> np.ndarray:
        """Indexed by frequency, receiving port and driven port, from each run's probe spectra."""
        waves = [
            [port.waves(run[PROBES * n : PROBES * (n + 1)], frequency_mhz) for n, port in enumerate(self.terminals)]
            for run in spectra
        ]
        incoming, outgoing = np.transpose(waves, (2, 3, 1, 0))  # frequency, port, run
        if self.runs[0][1]:
            even, odd = (outgoing / incoming)[:, 0].T
            return np.asarray(np.array([[even + odd, even - odd], [even - odd, even + odd]]).T / 2)
        if len(self.runs) < len(self.terminals):  # a half turn gives the other port's run
            incoming, outgoing = (np.concatenate([wave, wave[:, ::-1]], axis=2) for wave in (incoming, outgoing))
        return np.asarray(outgoing @ np.linalg.inv(incoming))


def plan(board: Board, band: Band, accuracy: Accuracy, loss_mhz: float | None = None, symmetry: bool = True) -> Plan:
    placed = place(board)
    mesh, ports = Mesh(placed.board, band, accuracy, loss_mhz, placed.back), placed.board.layout.ports
    mirror = symmetry and placed.mirror and len(ports) == 2
    terminals = tuple(terminal(mesh, port) for port in ports if port.at[1] > 0 or not mirror)
    resistors, probes = (
        tuple(t.resistor for t in terminals),
        tuple(probe for t in terminals for probe in t.probes),
    )
    # Modes that overlap in time differ in space, so more probes let a shorter record tell them apart.
    probes += tuple((column, "voltage") for column in spread(mesh, mirror, 6))
    wirings = [Wiring(resistors, (driven.source,), probes) for driven in terminals]
    if mirror:
        runs: tuple[Run, ...] = ((wirings[0], "even"), (wirings[0], "odd"))
    else:
        runs = tuple((wiring, None) for wiring in wirings[: 1 if symmetry and placed.half_turn else None])
    resonators = max(len(placed.board.layout.pieces) / (2 if mirror else 1), 1)
    if len(board.layout.vias) < len(board.layout.pieces):
        resonators += 0.9  # the pulse leaves a charge on copper with no via, which is one more pole to find
    return Plan(mesh, terminals, runs, max(1.4 * resonators**1.2, 2))


@dataclass(frozen=True)
class Scattering:
    plan: Plan
    fits: list[Ringdown]
    error: float  # the most that S moved when the record was shortened

    def __call__(self, frequency_mhz: Floats) -> np.ndarray:
        return self.plan.s([fit.spectrum(frequency_mhz) for fit in self.fits], frequency_mhz)

    @property
    def poles_mhz(self) -> np.ndarray:
        return np.concatenate([fit.poles_mhz for fit in self.fits])


def scatter(runner: Runner, board: Board, band: Band, accuracy: Accuracy, loss_mhz: float | None = None) -> Scattering:
    runs = plan(board, band, accuracy, loss_mhz)
    check_mhz = np.linspace(*band, 601)

    def judge(whole: list[Ringdown], shorter: list[Ringdown], _: Pulse) -> tuple[Scattering, float]:
        s, other = (Scattering(runs, fits, 0)(check_mhz) for fits in (whole, shorter))
        error = float(np.abs(s - other).max())
        return Scattering(runs, whole, error), error / (_SETTLED * accuracy.tolerance)

    return until_settled(runner, runs.mesh, runs.runs, runs.cycles, judge)
