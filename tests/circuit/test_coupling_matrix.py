import numpy as np
import pytest
import skrf
from hypothesis import given, settings
from hypothesis import strategies as st

from gaptune.circuit.band import Band
from gaptune.circuit.forms import in_form, with_main_line_signs
from gaptune.circuit.matrix import CouplingMatrix
from gaptune.errors import InputError

BAND = Band(1740, 0.04)
OMEGA = np.linspace(-4, 4, 81)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)


def dense(order, seed):
    """Every resonator couples to every other, with a slope."""
    random = np.random.default_rng(seed)
    pairs = [(i, j) for i in range(1, order) for j in range(i + 1, order + 1)]
    couplings = {(i, j): random.uniform(0.02, 0.04) if j == i + 1 else random.normal(0, 0.005) for i, j in pairs}
    slopes = {pair: random.uniform(0.01, 0.08) for pair in pairs}
    resonators_mhz = random.normal(1740, 5, order)
    return CouplingMatrix.from_couplings(BAND, couplings, random.uniform(15, 40, 2), slopes, resonators_mhz)


matrices = st.builds(dense, st.integers(2, 10), st.integers(0, 10**6))


def test_response_is_the_papers_equation_2():
    m12, m23, m0, a, qe, g = -0.77, 0.74, -0.36, 0.1, 1.1, 0.1
    couplings = {(1, 2): m12 * 0.04, (2, 3): m23 * 0.04, (3, 4): m12 * 0.04, (1, 4): m0 * 0.04}
    matrix = CouplingMatrix.from_couplings(BAND, couplings, (qe / 0.04,) * 2, {(1, 4): a}).with_unloaded_q(250)
    for x, s in zip(OMEGA, matrix.s(OMEGA), strict=True):
        m = np.diag([m12, m23, m12], 1) + np.diag([m0 - a * x], 3)
        z = np.linalg.inv(np.diag([1 / qe, 0, 0, 1 / qe]) + (g + 1j * x) * np.eye(4) - 1j * (m + m.T))
        assert s[:, 0] == pytest.approx([1 - 2 / qe * z[0, 0], 2 / qe * z[3, 0]])


@seeded
@given(matrices)
def test_lossless_responses_conserve_power_and_lossy_ones_lose_it(matrix):
    s = matrix.s(OMEGA)
    assert np.abs(s.conj().swapaxes(1, 2) @ s - np.eye(2)).max() < 1e-10
    assert np.linalg.norm(matrix.with_unloaded_q(200).s(OMEGA), 2, axis=(1, 2)).max() < 1


@seeded
@given(matrices)
def test_s21_vanishes_at_each_zero(matrix):
    zeros = matrix.zeros()
    assert len(zeros) == matrix.order - 1
    at, beside = (np.abs(matrix.s(zeros + shift)[:, 1, 0]) for shift in (0, 1e-3))
    assert (at < 1e-5 * beside).all()


@seeded
@given(matrices)
def test_the_response_diverges_at_each_pole(matrix):
    matrix = matrix.with_unloaded_q(300)
    poles = matrix.poles()
    assert len(poles) == matrix.order
    assert (poles.imag > 0).all()
    assert np.abs(matrix.s(poles + 1e-10)).max(axis=(1, 2)).min() > 1e4


@seeded
@given(matrices, st.sampled_from(["folded", "symmetric"]))
def test_a_form_keeps_the_response_and_has_one_slope(matrix, form):
    result = in_form(matrix, form)
    assert np.abs(result.s(OMEGA) - matrix.s(OMEGA)).max() < 1e-9
    assert np.count_nonzero(result.slope) == 2


def test_turning_nodes_over_changes_at_most_the_sign_of_s21():
    matrix = dense(4, 1)
    for signs, expected in (([1, -1, 1, -1, 1], 1), ([1, 1, -1, 1, 1], -1)):
        result, turned = with_main_line_signs(matrix, np.array(signs))
        assert turned == (expected < 0)
        assert result.s(OMEGA)[:, 1, 0] == pytest.approx(expected * matrix.s(OMEGA)[:, 1, 0])


def test_group_delay_agrees_with_scikit_rf():
    matrix, frequency_mhz = dense(5, 2).with_unloaded_q(250), np.linspace(1700, 1780, 4001)
    network = matrix.network(frequency_mhz)
    assert isinstance(network, skrf.Network)
    expected = network.group_delay[1:-1, 1, 0].real * 1e9
    assert matrix.group_delay_ns(frequency_mhz)[1:-1] == pytest.approx(expected, rel=1e-3)


def test_a_mixed_pair_has_its_zero_at_f0_times_the_root_of_km_over_ke():
    Km, Ke = 0.0989, -0.1146
    pair = CouplingMatrix.from_couplings(BAND, {(1, 2): Km + Ke}, (30, 30), {(1, 2): (-Km * Ke) ** 0.5})
    assert pair.zeros_mhz() == pytest.approx([1740 * (Km / -Ke) ** 0.5])


def test_a_long_chain_has_no_zeros():
    chain = CouplingMatrix.from_couplings(BAND, {(k, k + 1): 0.03 for k in range(1, 16)}, (25, 25))
    assert len(chain.zeros()) == 0


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Band(float("nan"), 0.05), "centre frequency"),
        (lambda: Band(1000, -0.05), "fractional bandwidth"),
        (lambda: Band.between(1768, 1712), "lower one first"),
        (lambda: CouplingMatrix(BAND, np.triu(np.ones((4, 4))), *np.zeros((2, 4, 4))), "symmetric"),
        (lambda: CouplingMatrix.from_couplings(BAND, {(1, 2): np.nan}, (20, 20)), "finite"),
        (lambda: CouplingMatrix.from_couplings(BAND, {(0, 1): 0.03}, (20, 20)), "count from 1"),
        (lambda: CouplingMatrix.from_couplings(BAND, {(1, 2): 0.03}, (20, 0)), "external Q"),
        (lambda: dense(3, 0).with_unloaded_q([100, 100]), "unloaded Q"),
    ],
)
def test_bad_values_are_named(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
