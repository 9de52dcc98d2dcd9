"""chcda verify through the real command, and its own yardsticks against closed forms."""

import csv
import math
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import chcda, python, refused
from processes import all_done, assert_refused, many

from chcda.support.runtime import MPI
from chcda.verification.forced import VARIABLE_MOBILITY, StudyMesh, StudySetup
from chcda.verification.orders import ErrorSeries, space_study, time_study
from chcda.verification.solution import Profile
from chcda.verification.theorem import LongRun

SPACE = {("c0ip", "L2"): 2, ("c0ip", "H1"): 2, ("c0ip", "H2"): 1, ("mixed", "L2"): 3, ("mixed", "H1"): 2}
SPACE["mixed", "H2"] = 1
PRE_ASYMPTOTIC = {"L2": 1.58, "H1": 1.53, "H2": 0.84}
FLOW = {("flow", "c L2"): 3, ("flow", "u L2"): 3, ("flow", "u H1"): 2, ("flow", "p L2"): 2}
TIME = {"split": 1, "bdf": 2}


def rows_of(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def checked_series(folder):
    """The errors of each series in verify.csv, after its order has been found anew from them."""
    series = defaultdict(list)
    for row in rows_of(folder / "verify.csv"):
        assert list(row) == ["study", "scheme", "ts_type", "dimension", "norm", "size", "error", "order"]
        series[row["study"], row["scheme"], row["ts_type"], int(row["dimension"]), row["norm"]].append(row)
    for (study, scheme, ts_type, dimension, norm), (*_, coarse, fine) in series.items():
        ratios = [float(coarse[name]) / float(fine[name]) for name in ("error", "size")]
        order = math.log(ratios[0]) / math.log(ratios[1])
        assert order == pytest.approx(float(fine["order"]))
        if (study, scheme, dimension) == ("space", "c0ip", 3):
            assert order == pytest.approx(PRE_ASYMPTOTIC[norm], abs=0.02)
        else:
            assert order == pytest.approx((SPACE | FLOW)[scheme, norm] if study == "space" else TIME[ts_type], abs=0.2)
    return {key: [float(row["error"]) for row in rows] for key, rows in series.items()}


def test_orders_in_2d_on_one_rank_and_on_three(tmp_path):
    done = chcda("verify -verify_dimension 2 -verify_study space,time -output", tmp_path)
    alone = checked_series(tmp_path)
    assert len(alone) == 16 and "16 of 16 checks passed" in done.stdout

    line = "verify -verify_dimension 2 -verify_study space -ts_type split -scheme c0ip"
    assert "-overwrite" in refused(f"{line} -output", tmp_path)
    assert checked_series(tmp_path) == alone
    chcda(f"{line} -overwrite -output", tmp_path, ranks=3)
    shared = checked_series(tmp_path)
    assert len(shared) == 3
    for key, errors in shared.items():
        assert errors == pytest.approx(alone[key], rel=1e-3)


@pytest.mark.parametrize(
    ("study", "ts_types", "orders"), [(space_study, ["split"], [3, 2, 1]), (time_study, ["split", "bdf"], [1, 2])]
)
def test_orders_with_a_variable_mobility(study, ts_types, orders):
    series = study(StudySetup(MPI.COMM_SELF), 2, [VARIABLE_MOBILITY], ts_types, lambda _: None)
    assert [one.orders[-1] for one in series] == pytest.approx(orders, abs=0.1)


def test_orders_in_h_in_3d(tmp_path):
    chcda("verify -verify_dimension 3 -verify_study space -output", tmp_path)
    assert {(key[1], key[4]) for key in checked_series(tmp_path)} == set(SPACE)


@pytest.mark.parametrize("dimension", [2, 3])
def test_orders_with_flow(dimension, tmp_path):
    all_done({"": f"verify -verify_study flow -verify_dimension {dimension} -output out"}, tmp_path)
    found = {(key[0], key[4]) for key in checked_series(tmp_path / "out")}
    assert found == {("space", norm) for _, norm in FLOW} | {("time", f"{field} L2") for field in "cup"}


def test_flow_is_left_out_of_the_default_studies_that_cannot_have_it_and_refused_by_name(tmp_path):
    lines = {given: f"verify -verify_study flow {given} -output out" for given in ("-scheme c0ip", "-ts_type split")}
    for option, outcome in many(lines, tmp_path).items():
        assert_refused(outcome, option)
    line = "verify -verify_dimension 2 -scheme c0ip -ts_type split -verify_steps 500 -output out"
    assert "flow" not in all_done({"": line}, tmp_path)[""].stdout.partition("results")[0]


def test_the_nudged_error_falls_and_stays_while_the_free_one_does_not(tmp_path):
    chcda("verify -verify_study theorem -verify_steps 600 -scheme c0ip -output", tmp_path, ranks=2)
    rows = rows_of(tmp_path / "verify_theorem.csv")
    assert list(rows[0]) == ["scheme", "step", "time", "error_l2", "free_error_l2", "level"]
    nudged, free, level = (np.array([float(row[name]) for row in rows]) for name in list(rows[0])[3:])
    assert len(rows) == 601 and nudged[0] == free[0] > 0.3
    assert nudged[100:].max() < 1.1 * level[0] < 1e-3
    assert free[100:].min() > 0.3


def test_the_iterative_solver_is_verified_when_asked_for(tmp_path):
    line = "verify -verify_dimension 2 -verify_study space -scheme mixed -ts_type bdf -solver iterative"
    done = chcda(f"{line} -inner_ksp_rtol 0.1 -inner_ksp_converged_reason -output", tmp_path, ranks=2)
    assert "iterative (multigrid)" in done.stdout and "inner_ solve converged" in done.stdout
    assert len(checked_series(tmp_path)) == 3


def test_a_wrong_kernel_fails_the_checks(tmp_path):
    script = (
        "import sys; from chcda.cli.main import main; from chcda.fem.kernels import CellKernels as K;"
        "add = K.add_mixed_residual;"
        "K.add_mixed_residual = lambda self, laws, c, *rest: add(self, laws, (1.01 * c[0], *c[1:]), *rest);"
        "sys.exit(main(sys.argv[1:]))"
    )
    line = "verify -verify_dimension 2 -verify_study space -scheme mixed -ts_type split -output"
    done = python("-c", script, *line.split(), tmp_path, status=1)
    assert "FAILED" in done.stdout and done.stderr.count("chcda: error:") == 1
    assert len(rows_of(tmp_path / "verify.csv")) == 12


@given(st.sampled_from([2, 3]), st.integers(0, 1000))
def test_the_parts_of_the_source_match_finite_differences(dimension, seed):
    points, h = np.random.default_rng(seed).random((5, dimension)), 1e-4

    def laplacian(function):
        return sum(function(points + e) - 2 * function(points) + function(points - e) for e in h * np.eye(dimension))

    functions = [lambda x: Profile(x)() ** 3, lambda x: Profile(x)(), lambda x: Profile(x)(laplacians=1)]
    expected = np.array([laplacian(function) for function in functions]) / h**2
    assert Profile(points).source_parts()[1:] == pytest.approx(expected, rel=1e-4, abs=1e-3)


def test_the_norms_match_closed_forms():
    box = StudyMesh(StudySetup(MPI.COMM_SELF), 2, 4)
    x = box.space.positions[:, 0]
    # The kink of |x - 1/2| has a jump of 2 on 4 edges, and its slope is a jump of 1 on 8 edges of the walls.
    expected = {"L2": math.sqrt(1 / 12), "H1": 1, "H2": math.sqrt(10 * (4 * 4 + 8))}
    assert box.norms.all(abs(x - 0.5), 0.0) == pytest.approx(expected)
    weights, eigenvalues = np.array([0.7**2 / 4, 0.3**2 / 4, 0.2**2]), math.pi**2 * np.array([2, 5, 0])
    expected = {name: math.sqrt(weights @ eigenvalues**power) for power, name in enumerate(expected)}
    assert box.norms.all(0 * x, 1.0) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("order", "passed"), [(1.7, False), (2.1, True), (2.3, False), (math.nan, False)])
def test_an_order_is_checked_from_both_sides(order, passed):
    assert ErrorSeries("time", "c0ip", "bdf", 2, "L2", 2, [0.2, 0.1], [0.2**order, 0.1**order]).passed == passed


@pytest.mark.parametrize(
    ("orders", "passed"),
    [((1.1, 1.4, 1.6), True), ((0.8, 0.9, 1.0), False), ((1.9, 1.8, 1.6), False), ((2.0, 2.2, 2.4), False)],
)
def test_a_pre_asymptotic_order_must_be_rising_and_near_its_limit(orders, passed):
    errors = 0.5 ** np.cumsum([0, *orders])
    assert ErrorSeries("space", "c0ip", "bdf", 3, "L2", 2, [8, 4, 2, 1], list(errors)).passed == passed


def test_each_claim_of_the_theorem_can_fail():
    steps = np.arange(1000.0)
    good, far = np.exp(-steps / 10) + 9e-4, np.ones(1000)

    def failed(errors, free=far):
        return [one.claim for one in LongRun("c0ip", "split", 2, errors, free, 1e-3).findings() if not one.passed]

    assert failed(good) == []
    assert failed((1 + steps) ** -2 + 9e-4) == ["falls exponentially"]
    assert "reaches the level" in failed(good + 1e-3)
    assert failed(good + 1e-6 * np.maximum(steps - 500, 0)) == ["stays there"]
    assert failed(good, good) == ["needs the nudging"]
