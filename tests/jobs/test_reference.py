"""Histories against those of an independent implementation of both schemes.

It is written in UFL on DOLFINx 0.11, with quadratic elements on the same meshes, and solves each step by Newton's
method with MUMPS, to a relative tolerance of 1e-8 or less. The rows are its first steps, its last, and some between.
"""

import numpy as np
import pytest
from irregular_meshes import write_irregular
from launch import history
from processes import all_done

PAPER = "-mesh square -epsilon 0.05 -ts_dt 0.002"
WAVY = "-epsilon 0.1 -ts_dt 0.002 -initial 0.1+0.6*sin(5*x+2*y)*cos(4*x*y)"
TWIN = f"twin {PAPER} -truth_initial cross -initial 0.5*cos(7*pi*x)*cos(5*pi*y) -nudge_omega 400"
COLUMNS = {"run": ("mass", "energy"), "twin": ("truth_mass", "truth_energy", "mass", "energy", "error_l2")}
# A command line, and rows of a step with the command's COLUMNS.
CASES = {
    "run_cross": (
        f"run {PAPER} -mesh_n 16 -scheme c0ip -penalty 10 -initial cross",
        """
          0 -0.770833333  0.599176587
          1 -0.770833333  0.061852250
          2 -0.770833333  0.056576630
         10 -0.770833333  0.052063367
         20 -0.770833333  0.050345735
        """,
    ),
    "run_square": (
        f"run {WAVY} -mesh square.msh -scheme c0ip -penalty 20",
        """
          0  0.234451335  0.205919673
          1  0.234451335  0.202677466
          2  0.234451335  0.201492637
         10  0.234451335  0.194486465
        """,
    ),
    "run_ring_mixed": (
        f"run {WAVY} -mesh ring.msh -scheme mixed",
        """
          0  0.065424282  0.114192358
          1  0.065424282  0.110407953
          2  0.065424282  0.109148169
         10  0.065424282  0.101540284
        """,
    ),
    "twin_paper_small": (
        f"{TWIN} -mesh_n 16 -scheme c0ip -penalty 10 -nudge_type paper -sensors_grid 8",
        """
          0 -0.770833333  0.599176587  0.000000000  0.278043791  1.023722756
          1 -0.770833333  0.061852250 -0.010063387  0.259757504  0.950506591
          2 -0.770833333  0.056576630 -0.020066632  0.253359845  0.919353236
         10 -0.770833333  0.052063367 -0.095553614  0.241936857  0.775361327
         20 -0.770833333  0.050345735 -0.179333316  0.211310874  0.625084626
        """,
    ),
    "twin_point": (
        f"{TWIN} -mesh_n 32 -scheme c0ip -penalty 10 -nudge_type point -sensors_grid 8",
        """
          0 -0.765625000  1.142953869  0.000000000  0.278008501  1.028112112
          1 -0.765625000  0.064467561 -0.312387781  0.198279591  0.583297066
          2 -0.765625000  0.057636049 -0.499367542  0.118698176  0.336411749
          5 -0.765625000  0.054365727 -0.712956493  0.057379650  0.063756048
         10 -0.765625000  0.052717726 -0.762159136  0.052846548  0.003945331
         15 -0.765625000  0.051746214 -0.765396009  0.051760456  0.000248018
        """,
    ),
    "twin_point_mixed": (
        f"{TWIN} -mesh_n 32 -scheme mixed -nudge_type point -sensors_grid 8",
        """
          0 -0.765625000  1.142953869  0.000000000  0.278008501  1.028112112
          1 -0.765625000  0.065453957 -0.305782290  0.201092988  0.591306144
          2 -0.765625000  0.057818210 -0.491597581  0.121847899  0.345767270
          5 -0.765625000  0.054410232 -0.709364141  0.057811845  0.067992087
         10 -0.765625000  0.052744327 -0.761710438  0.052888608  0.004447590
         15 -0.765625000  0.051769633 -0.765351255  0.051786534  0.000296072
        """,
    ),
    "twin_paper": (
        f"{TWIN} -mesh_n 64 -scheme c0ip -penalty 10 -nudge_type paper -sensors_grid 32",
        """
          0 -0.756510417  2.421543279  0.000000000  0.278006081  1.029290555
         25 -0.756510417  0.051973754 -0.213252038  0.189564689  0.572835947
         50 -0.756510417  0.051030496 -0.366390104  0.118955879  0.553410629
         75 -0.756510417  0.050780287 -0.476360370  0.090233365  0.430143962
        100 -0.756510417  0.050697090 -0.555331335  0.075385124  0.380978503
        200 -0.756510417  0.050645040 -0.703010721  0.058511239  0.148009724
        350 -0.756510417  0.050643240 -0.749173661  0.051859694  0.028531086
        500 -0.756510417  0.050643265 -0.755504280  0.050814425  0.004629327
        """,
    ),
}
SMALL = [name for name in CASES if name != "twin_paper"]


@pytest.mark.parametrize(
    ("names", "ranks", "tolerance"),
    [*((SMALL, ranks, 1e-6) for ranks in (1, 2, 3)), (["twin_paper"], 2, 1e-5)],
    ids=["1", "2", "3", "paper"],
)
def test_histories(names, ranks, tolerance, tmp_path):
    for shape in ("square", "ring"):
        write_irregular(tmp_path / f"{shape}.msh", shape)
    rows = {name: np.loadtxt(CASES[name][1].strip().splitlines()) for name in names}
    lines = {name: f"{CASES[name][0]} -ts_max_steps {rows[name][-1, 0]:.0f} -output {name}" for name in names}
    all_done(lines, tmp_path, ranks)
    for name in names:
        steps, *columns = rows[name].T
        found = history(tmp_path / name)[steps.astype(int)]
        assert found["time"] == pytest.approx(0.002 * steps)
        for column, expected in zip(COLUMNS[name.split("_")[0]], columns, strict=True):
            misses = abs(found[column] - expected)
            assert (misses / np.where(abs(expected) < 0.1, 1, abs(expected))).max() < tolerance, (name, column)
            assert name not in SMALL or misses[steps == 2] < 1e-7, (name, column)
