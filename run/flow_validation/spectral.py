"""Spinodal decompositions in three kinds of flow, against an independent spectral solver.

It used 160² Fourier modes and ETDRK4. With 128² modes and twice the step, six digits agreed.
"""

MIXTURE = (
    "-mesh_periodic -epsilon 0.02 -mobility 0.002 -initial "
    "0.3*cos(2*pi*(2*x+y))+0.3*sin(2*pi*(x-3*y)+1)+0.25*cos(2*pi*(3*x+2*y)+2)+0.2*sin(2*pi*(4*x-y))+0.05"
)
TIMES = 0.5, 1, 1.5, 2
# The free energies and the speeds at those times.
FLOWS = {
    "-viscosity 0.02": (
        (0.1813603, 0.16195328, 0.14237864, 0.12366232),
        (0.01678026, 0.02824928, 0.05802938, 0.07253089),
    ),
    "-viscosity 0.002 -density 1": (
        (0.18070184, 0.15697052, 0.13480166, 0.1148361),
        (0.04267902, 0.07510192, 0.09039313, 0.1055415),
    ),
    "-drag 30": (
        (0.18170116, 0.16307518, 0.14749686, 0.13476899),
        (0.005835885, 0.009619334, 0.01469526, 0.01607958),
    ),
}
