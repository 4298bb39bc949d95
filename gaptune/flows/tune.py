"""Meeting a design's [target]: checks it, and chooses the loop that it needs."""

from pathlib import Path

import numpy as np

from gaptune.em.grid import Accuracy
from gaptune.em.runner import Runner
from gaptune.errors import InputError
from gaptune.flows.couplings import Bench
from gaptune.flows.design import Design
from gaptune.flows.freedom import obstacle, varied
from gaptune.flows.outcome import OnStep, Tuning
from gaptune.flows.tune_gaps import require_known_couplings, tune_couplings, tune_zero


def _buildable(design: Design) -> Design:
    """Checked, and with its walls pinned where they now stand if [tune] asks for that."""
    if reason := obstacle(design):
        raise InputError(f"{design.path}: {reason}")
    if not design.tables.tune.fixed_housing:
        return design
    walls = design.housing.walls
    return design.changed({"housing.x_mm": list(walls.along(0)), "housing.y_mm": list(walls.along(1))})


def check_targets(design: Design, measured: Path | None = None) -> None:
    """The refusals that need no work."""
    target = design.target
    _ = design.shape("this job"), design.substrate
    if not (target.couplings or target.has_response):
        raise InputError(f"{design.path}: [target] is empty. Give K14, or passband_mhz and return_loss_db, say.")
    require_known_couplings(design)
    if measured and not target.passband_mhz:
        raise InputError(f"{design.path}: --measured needs target.passband_mhz.")


def tune(
    runner: Runner,
    design: Design,
    accuracy: Accuracy,
    on_step: OnStep = lambda step: None,
    measured: Path | None = None,
) -> Tuning:
    """With `measured`, the Touchstone file of this very design as built, it tunes for the next board."""
    target, generator, bench = design.target, design.shape("tuning"), Bench(runner, accuracy)
    check_targets(design, measured)
    if not target.has_response:
        return tune_couplings(bench, _buildable(design), on_step)
    if not (target.passband_mhz or target.couplings) and len(target.zeros_mhz) == 1:
        names = varied(design, [generator.knobs[name] for name in generator.cross or generator.knobs])
        if len(names) == 1:
            return tune_zero(bench, _buildable(design), names[0], on_step)

    # These load scipy, which the jobs above do without.
    from gaptune.circuit.band import Band
    from gaptune.circuit.forms import with_main_line_signs
    from gaptune.flows.first_layout import guessed, needs_first_layout
    from gaptune.flows.measured import correction_from
    from gaptune.flows.specification import ideal_for
    from gaptune.flows.tune_response import ResponseTuner

    ideal = ideal_for(design) if target.passband_mhz else None
    fresh = needs_first_layout(design) and not measured
    design = _buildable(guessed(design, ideal) if ideal and fresh else design)
    band = ideal.band if ideal else Band(bench.single(design, 0), abs(bench.value(design, "K12")))
    tuner = ResponseTuner(bench, design, band, on_step)
    if measured:
        tuner.correction = correction_from(tuner, measured)
    aim = tuner.tracker.values(with_main_line_signs(ideal, np.ones(ideal.order + 1))[0]) if ideal else None
    return tuner.run(aim, fresh)
