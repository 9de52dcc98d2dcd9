"""Adaptive quadrature finds pulses and spots of any size, wherever they are."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from spaces import box

from chcda.fem.cubature import Refinement, TooRough, time_rule
from chcda.fem.nonlinear_integral import Region
from chcda.inputs.expression import Expression

PLACES = st.floats(0.3, 0.7)


def integral(text, dimension=2):
    """Over the unit box, and the unit of time."""
    space, formula = box(dimension, 3, seed=1), Expression(text, tuple("xyzt"))
    span = (0.0, 1.0) if "t" in formula.variables else None
    region = Refinement(Region.of_cells(space, 5), formula, np.zeros(1), span).region
    return region.integral(lambda at, _: formula(at[:, :dimension], t=at[:, -1]), np.zeros(space.local))


@settings(max_examples=15)
@given(PLACES, st.floats(-8, -1.5))
def test_a_pulse_of_any_length_has_its_integral(time, digits):
    width = 10**digits
    exact = {
        f"{time}<t<{time + width}": width,
        f"exp(-((t-{time})/{width})^2)": math.sqrt(math.pi) * width,
        f"1/cosh((t-{time})/{width})^2": 2 * width,
        f"max(0,1-abs(t-{time})/{width})": width,
    }
    for text, value in exact.items():
        assert time_rule(Expression(text, "t"), 0.0, 1.0)[1].sum() / value == pytest.approx(1, rel=1e-5), text


@settings(max_examples=5)
@given(PLACES, PLACES, st.floats(-6, -1.3))
def test_a_spot_of_any_size_has_its_integral(x, y, digits):
    radius, distance = 10**digits, f"hypot(x-{x},y-{y})"
    for text in (f"{distance}<{radius}", f"exp(-({distance}/{radius})^2)"):
        assert integral(text) / (math.pi * radius**2) == pytest.approx(1, rel=5e-3), text


@pytest.mark.parametrize(
    ("text", "dimension", "exact"),
    [
        ("0.4<x<0.41", 2, 0.01),
        ("(hypot(x-.5,y-.5)<.2)-(hypot(x-.5,y-.5)<.19)", 2, math.pi * (0.2**2 - 0.19**2)),
        ("x-0.5+1e-3*(hypot(x-.4,y-.4)<.01)", 2, math.pi * 1e-7),
        ("1/hypot(x,y)", 2, 2 * math.asinh(1)),
        ("hypot(x-.2-.2*t,y-.4)<.03", 2, math.pi * 0.03**2),
        ("exp(-((x-.4)^2+(y-.3)^2)/1e-4-(t-.3)^2/1e-8)", 2, math.pi**1.5 * 1e-8),
        ("hypot(hypot(x-.4,y-.4),z-.3)<.01", 3, 4 / 3 * math.pi * 1e-6),
    ],
)
def test_strips_rings_poles_and_moving_spots(text, dimension, exact):
    assert integral(text, dimension) / exact == pytest.approx(1, rel=5e-3)


def test_oscillations_and_poles_in_time_are_integrated_or_refused():
    for text, exact in {"sin(1e4*t)": (1 - math.cos(1e4)) / 1e4, "t^-0.5": 2, "mod(t,0.01)<0.001": 0.1}.items():
        assert time_rule(Expression(text, "t"), 0.0, 1.0)[1].sum() == pytest.approx(exact, rel=1e-6), text
    for text in ("1/t", "sin(1e9*t)"):
        with pytest.raises(TooRough):
            time_rule(Expression(text, "t"), 0.0, 1.0)
