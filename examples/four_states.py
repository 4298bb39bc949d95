"""Tune one filter in each of the paper's four states, and draw them.

python examples/four_states.py [PICTURE.png]
"""

import sys
import tempfile
from pathlib import Path

import gdstk
import numpy as np
from matplotlib.figure import Figure

import gaptune

STATES = {"ii": "K23 > 0, K14 > 0", "iii": "K23 > 0, K14 < 0", "iv": "K23 < 0, K14 > 0", "v": "K23 < 0, K14 < 0"}

figure = Figure(figsize=(12, 5.2), layout="constrained")
layouts, plots = figure.subplots(2, 4, sharey="row", height_ratios=(1, 1.2))
for (state, signs), layout, plot in zip(STATES.items(), layouts, plots, strict=True):
    tuning = gaptune.tune(gaptune.load_design(Path(__file__).with_name(f"state-{state}.toml")))
    if not tuning.met:
        sys.exit(f"State {state.upper()} missed its target.")
    with tempfile.TemporaryDirectory() as folder:
        gaptune.export(tuning.design, folder)
        shapes = gdstk.read_gds(f"{folder}/filter.gds", unit=1e-3).top_level()[0].polygons
    for shape in sorted((shape for shape in shapes if shape.layer < 3), key=lambda shape: shape.layer):
        layout.fill(*shape.points.T, color="#d98e4a" if shape.layer == 1 else "black", linewidth=0)
    layout.set(aspect="equal", xlim=(-17, 19), ylim=(-11, 11), title=f"State {state.upper()}: {signs}")
    layout.axis("off")

    response = gaptune.simulate(tuning.design)
    s11, s21 = 20 * np.log10(np.abs(response.s[:, :, 0].T))
    plot.plot(response.frequency_mhz, s21, color="#1f5fa8", label="S21")
    plot.plot(response.frequency_mhz, s11, color="#d9730d", label="S11")
    plot.plot(response.zeros_mhz, np.full(len(response.zeros_mhz), -77), "^", color="#1f5fa8", label="Zeros")
    plot.set(xlim=(1500, 2000), ylim=(-80, 2), xlabel="MHz")
    plot.grid(alpha=0.3)
plots[0].set_ylabel("dB")
plots[0].legend(loc="lower left")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "four-states.png", dpi=100)
