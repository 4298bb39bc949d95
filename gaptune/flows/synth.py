"""From a specification in megahertz to the equiripple coupling matrix that meets it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import skrf

from gaptune.circuit.band import Band, require_within
from gaptune.circuit.chebyshev import chebyshev, passband_return_loss_db
from gaptune.circuit.equiripple_quadruplet import Sign, equiripple_quadruplet
from gaptune.circuit.forms import Form
from gaptune.circuit.matrix import CouplingMatrix
from gaptune.circuit.quadruplet import state_of
from gaptune.errors import InputError

Topology = Literal["mixed-quadruplet", "folded"]

_K14_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Synthesis:
    """`misses` lists the targets that the matrix does not meet, and `notes` what was chosen for the user."""

    matrix: CouplingMatrix
    form: Form
    return_loss_db: float
    state: str | None
    misses: tuple[str, ...]
    notes: tuple[str, ...]

    def response(self) -> skrf.Network:
        """The lossless response, over the band, its skirts and the zeros within an octave of it."""
        band = self.matrix.band
        zeros = band.omega([mhz for mhz in self.matrix.zeros_mhz() if 0.5 < mhz / band.f0_mhz < 2])
        reach = max(4, 1.25 * np.abs(zeros).max(initial=0))
        low, high = band.frequency_mhz([-reach, reach])
        points = int(np.clip(200 * (high - low) / band.bandwidth_mhz, 1000, 20000)) + 1
        return self.matrix.network(np.linspace(low, high, points))


def _K14_misses(matrix: CouplingMatrix, wanted: float | Sign) -> list[str]:
    found = matrix.couplings().get("K14", 0.0)
    if isinstance(wanted, str):
        met = found > 0 if wanted == "positive" else found < 0
    else:
        met = abs(found - wanted) <= _K14_TOLERANCE
    if met:
        return []
    return [f"K14 is {found:.5f}, not {wanted}: the passband, the return loss and the zeros already fix it."]


def synthesise(
    passband_mhz: tuple[float, float],
    return_loss_db: float,
    zeros_mhz: Sequence[float] = (),
    complex_zeros: Sequence[tuple[float, float]] = (),
    order: int = 4,
    topology: Topology | None = None,
    K14: float | Sign | None = None,
) -> Synthesis:
    """Each of `complex_zeros` is a real and an imaginary part in Omega, and stands for a conjugate pair.

    The topology is by default the mixed quadruplet for order 4, and folded otherwise.
    """
    band = Band.between(*passband_mhz)
    for zero_mhz in zeros_mhz:
        require_within("A zero, in MHz,", zero_mhz, 1e-6, 1e8)
        if passband_mhz[0] <= zero_mhz <= passband_mhz[1]:
            raise InputError(
                f"The zero at {zero_mhz:g} MHz is inside the passband, "
                f"{passband_mhz[0]:g} to {passband_mhz[1]:g} MHz."
            )
    if any(not imaginary for _, imaginary in complex_zeros):
        raise InputError("A complex zero needs an imaginary part. Give real zeros in zeros_mhz.")
    zeros: list[complex] = band.omega(zeros_mhz).tolist()
    zeros += [complex(real, sign * imaginary) for real, imaginary in complex_zeros for sign in (1, -1)]

    notes = []
    mixed = topology == "mixed-quadruplet" or (topology is None and order == 4)
    if order != 4 and (mixed or K14 is not None):
        raise InputError(f"The order is {order}, but K14 and the mixed quadruplet belong to order 4.")
    if mixed:
        matrix = equiripple_quadruplet(band, return_loss_db, zeros, K14)
        if len(zeros) < 2 and len(matrix.zeros()) > len(zeros) and not isinstance(K14, float | int):
            flat = matrix.zeros().imag.any()
            choice = "to flatten the delay" if flat else "with one across the band, 25% farther out"
            notes.append(f"The target leaves two zeros free. They were placed {choice}.")
    else:
        matrix = chebyshev(band, order, return_loss_db, zeros)
    return Synthesis(
        matrix=matrix,
        form="symmetric" if mixed else "folded",
        return_loss_db=passband_return_loss_db(matrix),
        state=state_of(matrix.zeros()) if mixed else None,
        misses=tuple(_K14_misses(matrix, K14)) if K14 is not None else (),
        notes=tuple(notes),
    )
