import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from gaptune.circuit.band import Band
from gaptune.circuit.quadruplet import Quadruplet, magnetic_and_electric, state_of
from gaptune.errors import InputError

BUILT = Band(1740, 75 / 1740)
EXAMPLE = Band(1000, 0.05)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def built(K14, a, K23=0.0319):
    return Quadruplet(BUILT, -0.033, K23, *magnetic_and_electric(K14, a))


def test_the_built_filters_three_zero_state():
    zeros = Quadruplet(BUILT, -0.033, 0.0319, 0.0989, -0.1146).zeros()
    assert zeros == pytest.approx([-2.9050, -1.7123, 1.1959], abs=5e-5)
    assert BUILT.frequency_mhz(zeros.real) == pytest.approx([1634, 1677, 1785], abs=0.5)


def test_the_built_filters_delay_state():
    zeros = Quadruplet(BUILT, -0.033, 0.0319, 0.05221, -0.05064).zeros()
    assert zeros == pytest.approx([-0.8313 - 1.6442j, -0.8313 + 1.6442j, 2.3710], abs=7e-5)
    assert BUILT.frequency_mhz(zeros[2].real) == pytest.approx(1831, abs=0.5)


@pytest.mark.parametrize(
    ("K23", "K14", "state"),
    [(0.0319, 0.0157, "II"), (0.0319, -0.0157, "III"), (-0.0319, 0.0157, "IV"), (-0.0319, -0.0157, "V")],
)
def test_all_four_states(K23, K14, state):
    assert state_of(built(K14, 0.1065, K23).zeros()) == state


def test_the_state_changes_with_the_discriminant_and_not_with_the_sign_of_K14():
    assert [state_of(built(K14, 0.1065).zeros()) for K14 in (-0.01455, -0.01445, -0.001)] == [
        "III",
        "II",
        "II",
    ]


def test_a_plain_coupling_has_two_zeros_and_no_state():
    zeros = Quadruplet(BUILT, -0.033, 0.0319, 0, -0.005).zeros()
    assert len(zeros) == 2
    assert zeros[0] == pytest.approx(-zeros[1])
    assert state_of(zeros) is None


def test_the_delay_state_is_mismatched_at_the_published_Qe():
    def centre_db(Qe):
        return -20 * np.log10(abs(built(0.00157, (0.05221 * 0.05064) ** 0.5).matrix(Qe).s(0)[0, 0, 0]))

    assert centre_db(21) == pytest.approx(8.8, abs=0.05)
    assert centre_db(31) > 30


@seeded
@given(st.floats(-0.03, 0.03), st.floats(0.005, 0.2), st.sampled_from([0.0319, -0.02]))
def test_the_cubic_gives_the_zeros_of_the_matrix(K14, a, K23):
    quadruplet = built(K14, a, K23)
    assert np.abs(quadruplet.matrix(26).s(quadruplet.zeros())[:, 1, 0]).max() < 1e-9


real = st.floats(1.2, 10) | st.floats(-10, -1.2)
pairs = st.tuples(real, real) | st.builds(
    lambda x, y: (complex(x, y), complex(x, -y)), st.floats(0.1, 2) | st.floats(-2, -0.1), st.floats(0.8, 3)
)


@seeded
@given(pairs)
def test_inverse_then_direct_returns_the_zeros(pair):
    total, product = sum(pair).real, (pair[0] * pair[1]).real
    assume(abs(total) > 0.01 and abs(pair[0] - pair[1]) > 0.01)
    third = -(0.628**2 + product) / total
    assume(abs(third) > 1.05)
    solutions = []
    for K23 in (0.0314, -0.0314):
        try:
            solutions.append(Quadruplet.with_zeros(EXAMPLE, 0.0387, K23, *pair))
        except InputError as error:
            assert "a > 0" in str(error)
    (solution,) = solutions  # exactly one sign of K23 serves
    for zero in (*pair, third):
        assert np.abs(solution.zeros() - zero).min() < 1e-7


@pytest.mark.parametrize(
    ("pair", "cause"),
    [
        ((2, -8), "a > 0"),
        ((0.5, 8), "inside the band"),
        ((1.2, 1.3), "third at Omega = -0.78"),
        ((-2, 2), "infinity"),
        ((1 + 1j, 2), "conjugate"),
        ((float("nan"), 2), "size of a zero"),
    ],
)
def test_the_inverse_problem_refuses_with_the_reason(pair, cause):
    with pytest.raises(InputError, match=cause):
        Quadruplet.with_zeros(EXAMPLE, 0.0387, -0.0314, *pair)
