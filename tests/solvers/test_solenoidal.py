"""The projection that makes a velocity fit for a step, against the step's own residual and exact decompositions."""

import numpy as np
import pytest
from spaces import box

from chcda.inputs.expression import Expression
from chcda.physics.base import TimeTerms
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.flow.fluid import Fluid
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.flow.walls import WallMotions
from chcda.solvers.solenoidal import SolenoidalProjection

WALLS = {
    "sticking": WallMotions(),
    "slipping": WallMotions(slip=[None]),
    "sliding": WallMotions(["left"], [{"top": Expression("t", tuple("xyzt"))}]),
}


def form_on(space, motions):
    return TwoPhaseFlow(space, Material(0.01), Fluid((1.0, 1.0), (1.0, 1.0)), motions, speed=2.0)


@pytest.mark.parametrize("walls", [*WALLS, "periodic"])
@pytest.mark.parametrize(("dimension", "n"), [(2, 8), (3, 4)])
def test_any_velocity_comes_to_meet_the_constraints_of_a_step(dimension, n, walls):
    form = form_on(box(dimension, n, walls == "periodic", seed=3), WALLS.get(walls, WallMotions()))
    project, before = SolenoidalProjection(form), np.random.default_rng(5).normal(size=form.layout.owned)
    after = project(0.5, before)
    residual = form.residual(TimeTerms(1.0, before, None, 0.5))
    left, given = (abs(form.layout.of(residual(state, None), "pressure")).max() for state in (after, before))
    assert left < 1e-5 * given
    at_walls = form.velocity(after).copy()
    form.momentum.walls.constrain(at_walls, form.momentum.walls.velocities(0.5) / 2.0)
    assert at_walls == pytest.approx(form.velocity(after), abs=1e-14)
    assert np.array_equal(after[form.layout.blocks[0]], before[form.layout.blocks[0]])
    assert project(0.5, after) == pytest.approx(after, abs=1e-5)


def test_a_gradient_goes_and_an_eddy_stays():
    errors = []
    for n in (8, 16):
        form = form_on(box(2, n), WALLS["slipping"])
        (x, y), state = np.pi * form.space.positions.T, form.layout.packed({})
        eddy = np.column_stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])
        form.velocity(state)[:] = eddy + np.column_stack([np.sin(x) * np.cos(y), np.cos(x) * np.sin(y)])
        errors.append(np.sqrt(np.mean((form.velocity(SolenoidalProjection(form)(0.0, state)) - eddy) ** 2)))
    assert errors[1] < 0.01 and errors[1] < errors[0] / 2.5
