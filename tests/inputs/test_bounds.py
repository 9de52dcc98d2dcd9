"""Bounds of formulas hold every value, and the products of a formula add up to it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chcda.inputs import bounds, expression
from chcda.inputs.bounds import Bounds
from chcda.inputs.expression import Expression
from chcda.support.errors import InputError

UNARY = [name for name, (function, _) in expression._FUNCTIONS.items() if getattr(function, "nin", 3) == 1]
BINARY = ["atan2({},{})", "hypot({},{})", "mod({},{})", "min({},{})", "max({},{})", "abs({})^({})"]
BINARY += [f"({{}}){sign}({{}})" for sign in ("+", "-", "*", "/", "<", ">=")]


def formulas():
    return st.recursive(
        st.sampled_from(["x", "t", "c", "0.3", "-2"]),
        lambda inner: st.one_of(
            st.builds("{}({})".format, st.sampled_from(UNARY), inner),
            st.builds("({})^{}".format, inner, st.sampled_from([2, 3, -1, -2, 0.5, 7])),
            st.builds(str.format, st.sampled_from(BINARY), inner, inner),
            st.builds("where({}>0,{},{})".format, inner, inner, inner),
        ),
        max_leaves=6,
    )


def parsed(text):
    try:
        return Expression(text, tuple("xtc"))
    except InputError:  # Its constant part is undefined.
        return Expression("x", tuple("xtc"))


def test_every_operation_has_bounds():
    assert bounds._OPERATIONS.keys() == expression._OPERATIONS.keys()


@settings(max_examples=300)
@given(formulas())
def test_bounds_hold_every_value_in_their_box(text):
    generator, formula = np.random.default_rng(0), parsed(text)
    low, width = generator.uniform(-3, 3, (3, 200)), 10 ** generator.uniform(-3, 0.7, (3, 200))
    x, t, c = low + width * generator.random((3, 200))
    found = formula.bounds(dict(zip("xtc", map(Bounds.of, low, low + width))))
    values = formula(x[:, None], t=t, c=c)
    with np.errstate(invalid="ignore"):
        slack = 1e-9 * (1 + abs(values))
        is_outside = (values < found.low - slack) | (values > found.high + slack)
    # A comparison turns what is undefined into a number.
    may_be_undefined = any(word in text for word in ("log", "sqrt", "asin(", "acos", "atanh", "^0.5"))
    assert not is_outside.any() or (may_be_undefined and ("<" in text or ">" in text))


@settings(max_examples=300)
@given(formulas())
def test_products_add_up_to_the_formula(text):
    (x, t, c), formula = np.random.default_rng(0).uniform(0.1, 0.9, (3, 50)), parsed(text)
    with np.errstate(invalid="ignore"):
        parts = [(one.timing(x[:, None], t=t), one.rate(x[:, None], t=t, c=c)) for one in formula.products()]
        total = sum((np.where(timing == 0, 0, timing * rate) for timing, rate in parts), np.zeros(len(x)))
    whole = formula(x[:, None], t=t, c=c)
    is_finite = np.isfinite(whole) & np.isfinite(total)
    assert total[is_finite] == pytest.approx(whole[is_finite], rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    ("text", "profiles"),
    [
        ("0.1*(x<0.5)*(1<t<2)*c*(1-c)", [{"x"}]),
        ("where(t>5,-3*(c-x),0)/t", [set(), {"x"}]),
        ("(x<t)-(x<0.9*t)", [{"x", "t"}]),
        ("sin(t)*(1-tanh(x-t))+(t<1)", [{"x", "t"}, set()]),
        ("0", []),
    ],
)
def test_time_and_composition_are_kept_out_of_profiles_where_they_can_be(text, profiles):
    assert [one.profile.variables for one in parsed(text).products()] == profiles


@pytest.mark.parametrize(("text", "is_linear"), [("(x<t)*(1-c)", True), ("c*(c>0)", False), ("where(c,1,0)", False)])
def test_a_jump_in_c_is_not_linear(text, is_linear):
    assert parsed(text).is_linear_in("c") == is_linear
