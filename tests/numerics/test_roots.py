import numpy as np
import pytest
from numpy.testing import assert_allclose

from metafuse import ConvergenceError
from metafuse.numerics.axis import Axis
from metafuse.numerics.peaks import survey
from metafuse.numerics.roots import find_roots, invert


def test_each_problem_gets_its_own_root():
    powers = np.array([0.1, 1, 3, 40])
    a, b = np.zeros(4), np.full(4, 2000.0)
    roots = find_roots(lambda x, i: x ** powers[i] - 2, a, b, a - 2, b**powers - 2)
    assert_allclose(roots, 2 ** (1 / powers), rtol=1e-14)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf), (-np.inf, 1), (0, 1)])
def test_an_axis_has_its_scale_at_its_centre_and_can_be_inverted(bounds):
    axis, u = Axis(0.3, 0.05, *bounds), np.array([-20, -1e-6, 0, 1e-6, 20])
    x = axis.point(u)
    assert (x[3] - x[1]) / 2e-6 == pytest.approx(0.05)
    assert_allclose(axis.coordinate(x), u, atol=1e-12)


def test_a_target_that_is_never_reached_gives_the_bound():
    found = invert(np.arctan, np.array([-2, -1.5, 1.57, 2]), Axis(100, 0.01))
    assert_allclose(found, [-np.inf, np.tan(-1.5), np.tan(1.57), np.inf], rtol=1e-11)
    assert invert(np.log1p, np.array([-1.0]), Axis(1, 1, lower=0))[0] == 0


def test_a_function_that_is_not_a_number_is_an_error():
    with pytest.raises(ConvergenceError, match="not a number"):
        invert(lambda x: np.where(x > 2, np.nan, x), np.array([5.0]), Axis(0, 1))


def scan(f, axis):
    return survey(f, axis, axis.ladder())


def test_a_survey_finds_every_turning_point():
    # The slope is −(x + 1) x (x − 2).
    land = scan(lambda x: -(x**4) / 4 + x**3 / 3 + x**2, Axis(-1, 1))
    assert_allclose(land.points, [-1, 0, 2], atol=1e-7)
    assert (land.summit, land.top) == pytest.approx((2, 8 / 3))


def test_a_survey_reports_a_summit_at_infinity_or_at_a_bound():
    assert scan(lambda x: -np.logaddexp(0, -x), Axis(0, 1)).summit == np.inf
    assert scan(lambda x: -x, Axis(1, 1, lower=0)).summit == 0
