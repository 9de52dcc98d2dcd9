"""Each case's options, and how far its results lie from theory. Errors are relative, but for angles."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from chcda import Field, Results
from chcda.support.arrays import Floats
from flow_validation import spectral, theory
from flow_validation.theory import Pair

# The largest errors that are accepted. A flow that is left over is measured by its capillary number.
TARGETS = dict.fromkeys(("rate", "height", "speed"), 0.02)
TARGETS |= {"pressure": 0.01, "energy": 0.005, "leftover flow": 1e-6, "degrees": 1.0}
Errors = dict[str, float]


@dataclass(frozen=True)
class FlowCase:
    """`errors` are named as in TARGETS. Any others are only shown."""

    options: str
    errors: Callable[[Results], Errors]
    mesh: str = ""  # a file in this folder

    @property
    def words(self) -> list[str]:
        return self.options.split() + (["-mesh", str(Path(__file__).with_name(self.mesh))] if self.mesh else [])


def misses(errors: Errors) -> Errors:
    return {name: error for name, error in errors.items() if not abs(error) <= TARGETS.get(name, math.inf)}


def _listed(numbers: Pair | Floats) -> str:
    return ",".join(f"{number:g}" for number in numbers)


def _profile(distance: str, epsilon: float) -> str:
    return f"tanh(({distance})/{math.sqrt(2) * epsilon:.6g})"


def _until(end: float, snapshots: int = 4) -> str:
    return f"-ts_max_time {end:g} -output_times {_listed(np.linspace(0, end, snapshots + 1)[1:])}"


def _radii(field: Field, centre: Floats, directions: Floats, reach: float, level: float = 0.0) -> Floats:
    """The distances from a point in a drop to its outline."""
    return np.array([brentq(lambda r, to=to: field.at(centre + r * to) - level, 0, reach) for to in directions])


def _directions(angles: Floats) -> Floats:
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _decay_rate(times: Floats, sizes: Floats) -> float:
    return float(-np.polyfit(times, np.log(sizes), 1)[0])


# A drop at rest. It is in a corner whose walls slip, which are its planes of symmetry.


def _laplace(tension: float, viscosity: float, level: float, results: Results) -> Errors:
    field, pressure = results.field(), results.field(name="pressure")
    centre, far = field.points.min(axis=0), field.points.max(axis=0)
    directions = abs(np.random.default_rng(0).normal(size=(12, len(centre))))
    radius = _radii(field, centre, directions / np.linalg.norm(directions, axis=1)[:, None], far[0], level).mean()
    jump = pressure.at(centre) - pressure.at(far)
    fastest = np.linalg.norm(results.field(name="velocity").values, axis=1).max()
    return {
        "pressure": float(jump * radius / ((len(centre) - 1) * tension) - 1),
        "leftover flow": float(fastest * viscosity / tension),
    }


def _resting_drop(fluid: str, viscosity: float) -> FlowCase:
    start = _profile("0.6-hypot(x,1.1*y)", 0.04)
    options = f"-epsilon 0.04 {fluid} -wall_slip left,bottom -initial {start} -mobility 0.1 -ts_max_time 200"
    return FlowCase(options, partial(_laplace, theory.quartic_tension(0.04), viscosity, 0.0))


def _resting_blend() -> FlowCase:
    low, tension = theory.flory_huggins(chi=2.5, kappa=0.002)
    material = "-free_energy c*log(c)+(1-c)*log(1-c)+2.5*c*(1-c) -kappa 0.002 -mobility c*(1-c)"
    start = f"0.5+{0.5 - low:.4f}*{_profile('0.6-hypot(x,1.1*y)', 0.04)}"
    options = f"{material} -viscosity 0.1,0.3 -wall_slip left,bottom -initial {start} -ts_max_time 200"
    return FlowCase(options, partial(_laplace, tension, 0.3, 0.5))


def _resting_ball() -> FlowCase:
    start = _profile("0.7-sqrt(x^2+y^2+z^2)", 0.05)
    options = f"-mesh cube -viscosity 0.1 -wall_slip left,bottom,back -initial {start} -ts_max_time 2"
    return FlowCase(options, partial(_laplace, theory.quartic_tension(0.05), 0.1, 0.0))


# Flows along a channel

CHANNEL = "-mesh_periodic x -mesh_length 0.05,1"
ACROSS = np.linspace(0, 1, 201)


def _speed_error(results: Results, exact: Floats, time: float | None = None) -> float:
    """The largest error across the channel, over the largest speed."""
    found = results.field(time, "velocity").at(np.column_stack([0 * ACROSS + 0.013, ACROSS]))
    return float(abs(found - np.outer(exact, [1, 0])).max() / exact.max())


def _layers(epsilon: float, viscosity: Pair, is_thin: bool) -> FlowCase:
    """A diffuse interface resists as if it were shifted by O(ε), so only a thin one can meet the sharp profile."""

    def errors(results: Results) -> Errors:
        sharp, diffuse = (_speed_error(results, theory.sheared_layers(ACROSS, viscosity, e)) for e in (0, epsilon))
        return {"speed": sharp, "diffuse": diffuse} if is_thin else {"speed": diffuse, "sharp": sharp}

    fluid = f"-viscosity {_listed(viscosity)} -wall_velocity_x top=1"
    return FlowCase(f"{CHANNEL} -epsilon {epsilon} {fluid} -initial {_profile('y-0.5', epsilon)}", errors)


def _falling_film(drag: float) -> FlowCase:
    exact = theory.brinkman_profile(ACROSS, force=3 * 2, viscosity=0.5, drag=drag)
    options = f"{CHANNEL} -initial 1 -viscosity 7,0.5 -density 1,3 -gravity 2,0 -inertia 0 -drag {drag}"
    return FlowCase(options, lambda results: {"speed": _speed_error(results, exact)})


def _couette_start() -> FlowCase:
    def errors(results: Results) -> Errors:
        return {"speed": max(_speed_error(results, theory.couette_start(ACROSS, t / 4), t) for t in results.times)}

    return FlowCase(f"{CHANNEL} -initial -1 -viscosity 0.5,7 -density 2,5 -wall_velocity_x top=1 {_until(0.4)}", errors)


def _circles(slips: bool) -> FlowCase:
    def errors(results: Results) -> Errors:
        velocity = results.field(name="velocity")
        r = np.linalg.norm(velocity.points, axis=1, keepdims=True)
        exact = theory.circular_couette(r, 0.3, slips) * velocity.points[:, ::-1] * [-1, 1] / r
        return {"speed": float(abs(velocity.values - exact).max() / abs(exact).max())}

    walls = "-wall_velocity_x inner=-y -wall_velocity_y inner=x" + " -wall_slip outer" * slips
    return FlowCase(f"-initial 1 -viscosity 1 {walls}", errors, "circles.geo")


# Half a wave on a flat interface, between walls that slip

WAVE_HEIGHT, WAVENUMBER, WAVE_TENSION = 0.005, 2 * math.pi, theory.quartic_tension(0.01)


def _wave(epsilon: float) -> str:
    start = _profile(f"y-0.5-{WAVE_HEIGHT}*cos(2*pi*x)", epsilon)
    material = f"-kappa {0.01 * epsilon:g} -barrier {0.0025 / epsilon:g}"  # The tension is the same for any ε.
    return f"-mesh_length 0.5,1 {material} -mobility {0.01 * epsilon:g} -initial {start}"


def _heights(results: Results) -> Floats:
    """The wave's share of its first height at each snapshot, from the amount of c in each column."""
    wave = np.cos(np.pi * (np.arange(47) + 0.5) / 47)
    means = np.array([results.field(time).image((997, 47)).mean(axis=0) for time in results.times])
    return -means @ wave / (2 * wave @ wave * WAVE_HEIGHT)


def _stokes_wave(viscosity: Pair, heavier_above: float = 0.0) -> FlowCase:
    rate = theory.stokes_wave_rate(WAVENUMBER, 0.5, viscosity, WAVE_TENSION, -heavier_above)
    weight = f"-density 1,{1 + heavier_above:g} -gravity 0,-1 -inertia 0" if heavier_above else ""
    return FlowCase(
        f"{_wave(0.01)} -wall_slip all -viscosity {_listed(viscosity)} {weight} {_until(round(1 / abs(rate), 1))}",
        lambda results: {"rate": _decay_rate(results.times, _heights(results)) / rate - 1},
    )


def _hele_shaw_wave() -> FlowCase:
    """The speed has a kink at a sharp interface, which a diffuse one rounds. That takes √2 k ε of the rate."""
    rate = WAVE_TENSION * WAVENUMBER**3 * math.tanh(WAVENUMBER / 2) / (2 * 8)

    def errors(results: Results) -> Errors:
        share = _decay_rate(results.times, _heights(results)) / rate
        return {"rate": share / (1 - math.sqrt(2) * WAVENUMBER * 0.01) - 1, "sharp": share - 1}

    return FlowCase(f"{_wave(0.01)} -drag 8 {_until(8)}", errors)


def _capillary_wave(epsilon: float, is_thin: bool) -> FlowCase:
    """It swings for a little more than a period. Here too a diffuse interface differs from a sharp one by O(ε)."""

    def errors(results: Results) -> Errors:
        exact = theory.capillary_wave(results.times, WAVENUMBER, (3, 1), 0.004, WAVE_TENSION)
        return {"height" if is_thin else "sharp": float(abs(_heights(results) - exact).max())}

    return FlowCase(f"{_wave(epsilon)} -wall_slip all -density 3,1 -viscosity 0.012,0.004 {_until(10, 10)}", errors)


# Drops that change their shape


def ellipse_of(field: Field, centre: Floats, reach: float) -> tuple[float, float]:
    """A drop's mean radius, and its deformation (L − B)/(L + B)."""
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    radii = _radii(field, centre, _directions(angles), reach)
    return float(radii.mean()), float(2 * abs(np.mean(radii * np.exp(2j * angles))) / radii.mean())


def _drop_in_a_disc(viscosity: Pair, slips: bool) -> FlowCase:
    """The mobility is large enough to keep the interface's profile, and adds under 1% to the rate."""

    def errors(results: Results) -> Errors:
        radii, shapes = np.transpose([ellipse_of(results.field(time), np.zeros(2), 0.9) for time in results.times])
        rate = theory.drop_rate(radii.mean(), viscosity, theory.quartic_tension(0.01), slips)
        return {"rate": _decay_rate(results.times, shapes) / rate - 1}

    fluid = f"-viscosity {_listed(viscosity)}" + " -wall_slip all" * slips
    start = _profile("0.5+0.015*cos(2*atan2(y,x))-hypot(x,y)", 0.01)
    return FlowCase(f"-epsilon 0.01 -mobility 5e-4 {fluid} -initial {start} {_until(16)}", errors, "disc.geo")


def _sessile_drop(degrees: float) -> FlowCase:
    """Half of a drop that starts at 90°. Diffusion alone would take far longer."""

    def errors(results: Results) -> Errors:
        directions = _directions(np.linspace(0.3, 1.55, 12))
        x, y = directions.T * _radii(results.field(), np.zeros(2), directions, 0.74)
        # The outline is the circle x² + y² = 2 b y + R² − b².
        centre, rest = np.polyfit(2 * y, x**2 + y**2, 1)
        return {"degrees": math.degrees(math.acos(-centre / math.sqrt(rest + centre**2))) - degrees}

    fluid = f"-viscosity 0.01,0.02 -wall_slip left -contact_angle bottom={degrees}"
    start = _profile("0.45-hypot(x,y)", 0.025)
    return FlowCase(
        f"-mesh_length 1,0.75 -epsilon 0.025 -mobility 0.002 {fluid} -initial {start} -ts_max_time 30", errors
    )


def _spinodal(flow: str) -> FlowCase:
    def errors(results: Results) -> Errors:
        history = results.history
        return {
            name: float(abs(np.interp(spectral.TIMES, history["time"], history[name]) / exact - 1).max())
            for name, exact in zip(("energy", "speed"), spectral.FLOWS[flow])
        }

    return FlowCase(f"{spectral.MIXTURE} {flow} {_until(spectral.TIMES[-1], len(spectral.TIMES))}", errors)


CASES = {
    **dict(zip(("spinodal_stokes", "spinodal_inertia", "spinodal_hele_shaw"), map(_spinodal, spectral.FLOWS))),
    "drop": _resting_drop("-viscosity 0.1", 0.1),
    "unequal_drop": _resting_drop("-viscosity 0.1,0.01 -density 10,1", 0.1),
    "blend_drop": _resting_blend(),
    "ball": _resting_ball(),
    "layers": _layers(0.02, (1, 10), is_thin=False),
    "thin_layers": _layers(0.005, (1, 10), is_thin=True),
    "poiseuille": _falling_film(drag=0),
    "brinkman": _falling_film(drag=200),
    "couette_start": _couette_start(),
    "circles": _circles(slips=False),
    "slipping_circle": _circles(slips=True),
    "stokes_wave": _stokes_wave((0.1, 0.1)),
    "unequal_wave": _stokes_wave((0.1, 0.01)),
    "rayleigh_taylor": _stokes_wave((0.1, 0.1), heavier_above=1),
    "hele_shaw_wave": _hele_shaw_wave(),
    "capillary_wave": _capillary_wave(0.01, is_thin=False),
    "thin_capillary_wave": _capillary_wave(0.005, is_thin=True),
    "drop_in_a_disc": _drop_in_a_disc((0.03, 0.1), slips=False),
    "drop_in_a_slipping_disc": _drop_in_a_disc((0.1, 0.1), slips=True),
    "wetting": _sessile_drop(60),
    "beading": _sessile_drop(120),
}
