"""The fitting engine with a vector that no command has, and with a rank 0 that fails. Run it under mpiexec."""

import sys
from dataclasses import replace

import numpy as np
import pytest

import chcda
from chcda.commands import estimate
from chcda.inference.filtering.parameters import Model
from chcda.results import journal


class Barrier:
    """The barrier's height, with the interface's length held."""

    names = ("barrier",)

    def __init__(self, _, form, *_walls_and_terms):
        self.form, self.material = form, form.material

    def values(self, point):
        return self.material.barrier * np.exp(point)

    def model(self, point):
        factor = np.exp(point[0])
        material = replace(self.material, barrier=self.values(point)[0], kappa=self.material.kappa * factor)
        return Model(self.form.with_material(material))


case = {"mesh_n": 4, "ts_dt": 0.002, "initial": "0.9*cos(pi*x)*cos(2*pi*y)", "ts_init_time": 3, "overwrite": True}
readings = f"{sys.argv[1]}/readings.h5"
chcda.run(
    **case, kappa=0.0144, sensors_grid=6, ts_max_steps=8, observations_out=readings, output=f"{sys.argv[1]}/truth"
)
case |= {"observations": readings, "kappa": 0.0288, "barrier": 0.5, "output": f"{sys.argv[1]}/fit"}

estimate.FittedCoefficients = Barrier
results = chcda.estimate(**case, ts_max_time=3.012)
assert results.history["time"][[0, -1]] == pytest.approx([3, 3.012])
assert results.estimate["barrier"]["value"] == pytest.approx(0.25, rel=1e-3)

for owner, name, failure in (
    (estimate.FitRun, "iterate", KeyboardInterrupt),  # Every rank calls it, between two passes.
    (journal, "write_record", ZeroDivisionError),  # Rank 0 alone calls it, after the first pass.
):

    def fail(*_, failure=failure):
        raise failure

    setattr(owner, name, fail)
    with pytest.raises(failure):
        chcda.estimate(**case)
    assert chcda.open(case["output"]).estimate == results.estimate
