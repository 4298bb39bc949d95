"""The long runs: every row of the accuracy, smoothness and tuning tables must be met."""

import pytest

from benchmarks import accuracy, smoothness, tuning

pytestmark = pytest.mark.acceptance


def assert_met(rows):
    rows = list(rows)
    assert rows and not [row for row in rows if not row[-1]]


@pytest.mark.parametrize("table", [accuracy, smoothness])
def test_the_solver(table):
    assert_met(table.rows())


@pytest.mark.parametrize("group", tuning.GROUPS)
def test_the_tuner(runner, group):
    assert_met(group(runner))
