"""Prints the tables of docs/reference/learning.md that come from synthetic movies.

Usage: learning_validation.py [NAME...]. A name is that of a movie or of a fault below, or that of a whole table:
`movies`, `faults`, `liquids` or `coverage`. Without any, all are run.
The movies come from cosine modes or finite volumes, which share nothing with the fit. It works under mpiexec.
"""

import contextlib
import io
import sys
import tempfile
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

import chcda
from chcda.support.arrays import Floats
from chcda.support.runtime import MPI
from chcda.verification import synthetic
from chcda.verification.synthetic import Specimen

COMM = MPI.COMM_WORLD
SEEDS = 24
# Curves are compared between the phases, but for this part of the gap at each end.
ENDS = 0.09

BLEND = Specimen.regular_solution(3.0, 3.0, lambda c: np.clip(c * (1 - c), 1e-3, None) * (1.5 - c))
WETTING = replace(BLEND, contact_angle=45.0)
QUARTIC = Specimen.quartic(2.0, lambda c: np.exp(c / 2))
PERCENT = Specimen(lambda c: (c - 30) * (c - 70) * (c - 50) / 500, lambda c: np.full_like(c, 5.0), 2.0, (30.0, 70.0))


@dataclass(frozen=True)
class Trial:
    """`crop` cuts a window with open edges from the simulated box. `fitted` counts frames.

    `optics` is the deviation of a Gaussian blur, in pixels. `shading` is the light that the corners lose, and `tilt`
    what the right edge has more than the middle. `camera` has further keywords of `synthetic.film`.
    """

    title: str
    specimen: Specimen = BLEND
    side: int = 64
    times: Floats = field(default_factory=lambda: 100 + 35.0 * np.arange(14))
    fitted: int = 8
    noise: float = 0.02
    missing: float = 0.0
    optics: float = 0.0
    shading: float = 0.0
    tilt: float = 0.0
    camera: dict[str, Any] = field(default_factory=dict)
    crop: int = 0
    sensors: int = 0
    simulation: dict[str, Any] = field(default_factory=dict)
    compared: tuple[float, float] | None = None
    told_angle: float | None = None  # the contact angle that the fit is given
    options: dict[str, Any] = field(default_factory=dict)  # further ones of the fit

    def frames(self, seed: int) -> Floats:
        frames = synthetic.simulate(self.specimen, (self.side,) * 2, list(self.times), seed=seed, **self.simulation)
        window = slice(self.crop, self.side - self.crop)
        return ndimage.gaussian_filter(frames, (0, self.optics, self.optics))[:, window, window]

    def learn(self, seed: int = 0) -> chcda.Results:
        """Collective."""
        frames = COMM.bcast(self.frames(seed) if COMM.rank == 0 else None)
        times = self.times - self.times[0]
        light = synthetic.vignette(frames.shape[1:], self.shading) * (
            1 + self.tilt * np.linspace(-1, 1, len(frames[0]))
        )
        readings: dict[str, Any] = {
            "observations": synthetic.film(frames, self.noise, self.missing, seed=seed, lighting=light, **self.camera),
            "observations_times": tuple(times.tolist()),
            "observations_pixel": self.simulation.get("pixel", 1.0),
            "observations_mask": np.isfinite(frames[0]) if "outline" in self.simulation else None,
        }
        if self.sensors:
            readings = {"observations": self._table(frames, times), "mesh_length": (self.side, self.side)}
        with contextlib.redirect_stdout(io.StringIO()):
            return chcda.learn(
                **readings,
                **self.options,
                learn_until=float(times[self.fitted - 1]),
                learn_edges="open" if self.crop else "walls",
                kappa=self.specimen.kappa,
                contact_angle=self.told_angle,
                output=f"{FOLDER}/fit",
                overwrite=True,
            )

    def _table(self, frames: Floats, times: Floats) -> str:
        """Collective. The file of sensors at random places."""
        path, random = f"{FOLDER}/sensors.csv", np.random.default_rng(0)
        x, y = random.uniform(0, self.side, (2, self.sensors))
        values = [ndimage.map_coordinates(frame, [self.side - y - 0.5, x - 0.5], mode="reflect") for frame in frames]
        columns = np.broadcast_arrays(times[:, None], x, y, random.normal(values, self.noise))
        if COMM.rank == 0:
            rows = np.column_stack([column.ravel() for column in columns])
            np.savetxt(path, rows, delimiter=",", header="time,x,y,value", comments="")
        COMM.barrier()
        return path

    def compare(self, results: chcda.Results) -> dict[str, float]:
        """Root mean square errors, the half widths of the bands on the same scale, and the share within the bands."""
        low, high = self.specimen.phases
        c = np.linspace(*(self.compared or (low + ENDS * (high - low), high - ENDS * (high - low))), 71)
        table = results.material or {}

        def curve(name: str) -> Floats:
            return np.interp(c, table["c"], table[name])

        true = self.specimen.potential(c)
        errors = curve("potential") - true
        pairs = {
            "potential": np.array([errors - errors.mean(), curve("potential_high") - curve("potential")]) / true.std(),
            "mobility": np.log(
                [curve("mobility") / self.specimen.mobility(c), curve("mobility_high") / curve("mobility")]
            ),
        }
        found = {"explains": float((results.report or {})["explains"])}
        for name, (error, band) in pairs.items():
            found[name], found[f"{name} band"] = np.sqrt(np.mean(error**2)), np.sqrt(np.mean(band**2))
            found[f"{name} held"] = np.mean(abs(error) <= band)
        return found


MOVIES = {
    "walls": Trial("Regular solution, 64², noise 0.02"),
    "window": Trial("A window of it, with open edges", side=80, crop=8),
    "disc": Trial("In a disc, with a mask", side=72, simulation={"outline": synthetic.disc, "cells_a_pixel": 3}),
    "wetting": Trial("Walls with a contact angle of 45°, which is given", WETTING, told_angle=45),
    "wetting_untold": Trial("The same, and it is not given", WETTING),
    "wetting_disc": Trial(
        "In a disc, with a given contact angle of 45°", WETTING, 72, told_angle=45,
        simulation={"outline": synthetic.disc, "cells_a_pixel": 3},
    ),
    "missing": Trial("70% of the pixels missing", missing=0.7),
    "sensors": Trial("A table of 2,500 scattered sensors", sensors=2500),
    "noisy": Trial("Noise 0.11", noise=0.11),
    "optics": Trial("A window, through optics that blur by a Gaussian of 1 pixel", side=80, crop=8, optics=1.0),
    "uneven": Trial("Uneven intervals", times=np.array([100, 110, 150, 165, 260, 300, 420, 480, 560.0]), fitted=6),
    "early": Trial("Before the phases form", times=5 + 6.0 * np.arange(14), fitted=6, noise=0.005, compared=(0.4, 0.6)),
    "quartic": Trial("Quartic on (−1, 1), open", QUARTIC, 72, 50 + 25.0 * np.arange(12), 7, 0.05, crop=4),
    "droplets": Trial(
        "Droplets, χ = 2.6", Specimen.regular_solution(2.6, 2.0), 72, 200 + 150.0 * np.arange(12), 7,
        simulation={"mean": 0.35}
    ),
    "wide": Trial(
        "Percentages, interfaces of 15 pixels", PERCENT, 160, 30 + 20.0 * np.arange(10), 6, 1.0,
        simulation={"pixel": 0.3, "cells_a_pixel": 1},
    ),
}  # fmt: skip
SMALL = Trial(
    "5 frames of 48², noise 0.03, half with open edges", side=48, times=60 + 35.0 * np.arange(5), fitted=5, noise=0.03
)
WINDOW = Trial("None", crop=4, times=100 + 40.0 * np.arange(7), fitted=7)


def flowing(title: str, **friction: Any) -> Trial:
    return replace(WINDOW, title=title, specimen=replace(BLEND, **friction))


def heated(temperature: float) -> Trial:
    specimen = replace(BLEND, temperature=temperature)
    return replace(
        WINDOW, title=f"Thermal noise, T = {temperature}", specimen=specimen, simulation={"cells_a_pixel": 1}
    )


FAULTS = {
    "none": WINDOW,
    "noiseless": replace(WINDOW, title="None, and no noise", noise=0.0),
    **{f"viscosity_{eta}": flowing(f"Stokes flow, η = {eta}", viscosity=eta) for eta in (100, 15, 5)},
    "drag": flowing("Flow between plates, γ = 2", drag=2.0),
    **{f"shading_{loss}": replace(WINDOW, title=f"Corners {loss}% darker", shading=loss / 100) for loss in (10, 40)},
    "tilt": replace(WINDOW, title="Light that rises by 10% from left to right", tilt=0.05),
    **{f"thermal_{temperature}": heated(temperature) for temperature in (0.0005, 0.01, 0.003)},
    **{
        f"gamma_{gamma}": replace(WINDOW, title=f"A gamma of {gamma}", camera={"gamma": gamma})
        for gamma in (0.98, 0.9, 1.25)
    },
    "bleaching": replace(WINDOW, title="Bleaching by 10%", camera={"bleaching": 0.1}),
}


def liquid(title: str, viscosity: float = 0.0, drag: float = 0.0) -> Trial:
    specimen, options = replace(BLEND, viscosity=viscosity, drag=drag), {"learn_flow": True, "drag": drag or None}
    return Trial(title, specimen, 104, 100 + 30.0 * np.arange(7), 7, crop=20, options=options)


LIQUIDS = {
    "liquid_30": liquid("η = 30", 30.0),
    "liquid_5": liquid("η = 5", 5.0),
    "liquid_film": liquid("η = 5, with a drag of 0.3", 5.0, 0.3),
    "liquid_none": liquid("No flow"),
}


def say(*cells: str) -> None:
    if COMM.rank == 0:
        print(f"| {' | '.join(cells)} |", flush=True)


def print_movies(names: list[str]) -> None:
    say("Movie", "Last frame", "Blur", "f′", "Its band", "M", "Its band", "Explains", "CPU seconds")
    say(*["---"] * 9)
    for movie in (MOVIES[name] for name in names):
        start = time.process_time()
        results = movie.learn()
        found, errors = (
            movie.compare(results),
            [f"{(results.forecast or {})[name][-1]:.3g}" for name in ("model", "blur")],
        )
        shares = [f"{found[name]:.1%}" for name in ("potential", "potential band", "mobility", "mobility band")]
        say(movie.title, *errors, *shares, verdict(results), f"{time.process_time() - start:.0f}")


def verdict(results: chcda.Results) -> str:
    report = results.report or {}
    if report["explains"]:
        return "yes" + ", with the lighting fitted" * bool(report["lighting"])
    return f"no: `{report['cause']}`" + "; f′ stands" * report["stands"]["potential"]


def print_faults(names: list[str]) -> None:
    """Each has a seed of its own."""
    say("Fault", "Explains", "f′", "Its band", "Within it", "M", "Its band", "Within it")
    say(*["---"] * 8)
    for name in names:
        found = FAULTS[name].compare(results := FAULTS[name].learn(list(FAULTS).index(name)))
        shares = [
            (f"{found[curve]:.1%}", f"{found[curve + ' band']:.1%}", f"{found[curve + ' held']:.0%}")
            for curve in ("potential", "mobility")
        ]
        say(FAULTS[name].title, verdict(results), *shares[0], *shares[1])


def print_liquids(names: list[str]) -> None:
    """Each has a seed of its own."""
    say("Liquid", "η found", "Its band", "Error of f′", "Error of M", "Within the bands", "Explains")
    say(*["---"] * 7)
    for name in names:
        found = LIQUIDS[name].compare(results := LIQUIDS[name].learn(list(LIQUIDS).index(name)))
        value, low, high = ((results.report or {})[f"viscosity{end}"] for end in ("", "_low", "_high"))
        band = ("none", f"over {low:.3g}") if value is None else (f"{value:.3g}", f"{low:.3g} to {high:.3g}")
        held = f"{found['potential held']:.0%}, {found['mobility held']:.0%}"
        say(LIQUIDS[name].title, *band, f"{found['potential']:.1%}", f"{found['mobility']:.1%}", held, verdict(results))


def print_coverage() -> None:
    """Each seed has its own pattern and noise. The shares are over seeds and compositions."""
    movies = SMALL, replace(SMALL, side=56, crop=4)
    found = [movies[seed % 2].compare(movies[seed % 2].learn(seed)) for seed in range(SEEDS)]
    say(f"{SEEDS} seeds of {SMALL.title}", "Within its band", "Error", "Half width of the band")
    say(*["---"] * 4)
    for name, symbol in (("potential", "f′"), ("mobility", "M")):
        held, errors, bands = (np.array([one[name + part] for one in found]) for part in (" held", "", " band"))
        say(symbol, f"{held.mean():.0%}", *(f"{np.sqrt(np.mean(values**2)):.1%}" for values in (errors, bands)))
    if COMM.rank == 0:
        print(f"`explains` is true for {sum(one['explains'] for one in found):.0f} of them.", flush=True)


if __name__ == "__main__":
    tables = {"movies": list(MOVIES), "faults": list(FAULTS), "liquids": list(LIQUIDS)}
    wanted = [name for word in sys.argv[1:] or [*tables, "coverage"] for name in tables.get(word, [word])]
    if unknown := set(wanted) - {*MOVIES, *FAULTS, *LIQUIDS, "coverage"}:
        sys.exit(
            f"Unknown: {', '.join(sorted(unknown))}. Give some of: {', '.join([*MOVIES, *FAULTS, *LIQUIDS])}, coverage."
        )
    with tempfile.TemporaryDirectory() as temporary:
        FOLDER = COMM.bcast(temporary)
        for known, print_table in ((MOVIES, print_movies), (FAULTS, print_faults), (LIQUIDS, print_liquids)):
            if names := [name for name in wanted if name in known]:
                print_table(names)
        if "coverage" in wanted:
            print_coverage()
        COMM.barrier()
