"""Rivals of the fitted model: effects that it leaves out, each as a few terms with unknown small coefficients.

A rival adds to ∂u/∂t, changes the walls' contact angle, or distorts what the camera reads. A forward model gives the
derivatives of its forecasts in these coefficients, at zero, beside those in its own parameters. audit.py then tests
whether the movie calls for them. u is the scaled composition, and places run from −1 to 1 across the image.
"""

import numpy as np
from scipy import fft

from chcda.inference.audit import FitResiduals, RivalFit, fit_rival
from chcda.inference.lighting import DEGREES, lighting_terms
from chcda.support.arrays import Floats

# The number of each rival's terms. Those of `rates` come first, and those of `distortions` last. The term of wetting,
# which lies between them, is a change of cos θ on all walls. It has no effect where there is no wall.
_COUNTS = {
    "flow": 2,
    "current": 5,
    "reaction": 3,
    "wetting": 1,
    "response": 2,
    "bleaching": 1,
    "lighting": len(DEGREES),
}
TERMS = sum(_COUNTS.values())
RIVALS = dict(zip(_COUNTS, np.split(np.arange(TERMS), np.cumsum(list(_COUNTS.values())))))
RATES = int(RIVALS["wetting"][0])


def rates(u: Floats, mu: Floats, places: Floats, cell: Floats) -> Floats:
    """The rivals' terms of ∂u/∂t on a lattice, with a last axis for the term. `cell` has the lattice's spacings.

    The flow is that which the force μ∇u drives, in a Stokes liquid and in a film between plates. Its stream function
    solves Δ²ψ = ∇μ × ∇u or −Δψ = ∇μ × ∇u, with free slip at the sides. A current is steady, and linear in the place.
    A reaction is a source 1, u or μ; the last is an exchange with a reservoir, as in the Allen-Cahn equation.
    """
    (u_x, u_y), (mu_x, mu_y) = np.gradient(u, *cell), np.gradient(mu, *cell)
    k_x, k_y = (np.pi * np.arange(1, count + 1) / (count * side) for count, side in zip(u.shape, cell))
    torque, squares, terms = fft.dstn(mu_x * u_y - mu_y * u_x), k_x[:, None] ** 2 + k_y**2, []
    for friction in (squares**2, squares):
        psi_x, psi_y = np.gradient(fft.idstn(torque / friction), *cell)
        terms.append(psi_x * u_y - psi_y * u_x)
    x, y = places[..., 0], places[..., 1]
    terms += [u_x, u_y, y * u_x, x * u_y, x * u_x - y * u_y, np.ones_like(u), u, mu]
    return np.stack(terms, axis=-1)


def distortions(u: Floats, places: Floats, time: float, dark: float) -> Floats:
    """What each of the other terms adds to readings of u, as columns. `dark` is the u of no light.

    The response is that of a camera with a gamma, or with an S-shaped curve.
    """
    signal = u - dark
    return np.column_stack([1 - u**2, u * (1 - u**2), time * signal, lighting_terms(places, signal)])


def rival_fits(evidence: FitResiduals | None) -> dict[str, RivalFit]:
    """Each rival fitted together with the material, by the rival's name.

    Stokes flow is no rival of a fit that has it. The flow of a film still is, and shows a missing or wrong drag.
    """
    if evidence is None:
        return {}
    rivals = RIVALS | ({"flow": RIVALS["flow"][1:]} if evidence.has_flow else {})
    return {name: fit_rival(evidence, terms) for name, terms in rivals.items()}
