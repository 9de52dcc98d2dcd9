"""The flow that the liquid beyond a tile drives in it. It is unknown, so it is fitted anew to each pair of frames.

The capillary stress out there is taken for white noise. An interface has the tension σ, and keeps its direction over
about its distance from the next, so that noise has a strength of the order σ however coarse the pattern is. The flow is
then a Gaussian field with the covariance (s F)² S⁻¹ K_beyond S⁻¹, where S is the matrix of friction.py. It has a few
strong modes, and many that die out near the edges. Two more modes are a uniform drift, of the liquid or of the stage.

The amplitudes are taken out of the fit by variable projection (Golub and Pereyra, SIAM J. Numer. Anal. 10, 1973).
For that, a small further flow is taken just to displace the forecast. The runs themselves carry the rest.
"""

import numpy as np
from scipy import linalg, sparse

from chcda.inference.misfit import CauchyLoss
from chcda.inference.shooting.flow.coupling import nodal_gradient
from chcda.inference.shooting.flow.friction import Friction, Solve
from chcda.inference.shooting.flow.stream_splines import StreamSplines
from chcda.inference.shooting.patch import Patch
from chcda.observations.operator import ObservationOperator
from chcda.support.arrays import Floats, Ints, Mask

# The strength s of the stress, over σ. A judgement: a third of it, or three times as much, moved η by about 3%.
STRESS = 1.0
# The modes for each width δ along the open edges. A judgement: finer ones die out within the margin.
MODES_A_WIDTH = 0.6
# The deviation of the drift, in widths δ a frame. A judgement: frames that move further could not be fitted.
DRIFT = 1.0
# A mode with less than this part of the strongest one's variance is round-off.
LEAST_VARIANCE = 1e-13


class UnseenFlow:
    """The modes are columns of coefficients: those of the splines, and then the two components of a drift."""

    def __init__(
        self, patch: Patch, splines: StreamSplines, friction: Friction, camera: ObservationOperator, fitted: Mask
    ) -> None:
        self._friction, self._camera, self._fitted, self._splines = friction, camera, fitted, splines
        nodes, self._open_length = patch.places(patch.space.positions), patch.open_edges.measures.sum() / patch.pixel
        self.stream = sparse.hstack([splines.stream(nodes), nodes[:, ::-1] * [1, -1]], "csr")
        self._at_nodes, self._at_readings = self.velocity(nodes), self.velocity(patch.places(camera.points[fitted]))
        self._gradient = nodal_gradient(patch)

    def velocity(self, places: Floats) -> sparse.csr_matrix:
        """The matrix from coefficients to the two components at these places."""
        return sparse.hstack([self._splines.velocity(places), np.eye(2).repeat(len(places), axis=0)], "csr")

    def modes(self, inverse: Solve, fluidity: float, width: float, drifts: bool) -> Floats:
        """The modes whose amplitudes have the prior deviation 1, for interfaces of the width δ.

        They come from Nyström's approximation of the covariance, on random means of the velocity where it is fitted.
        """
        count, beyond = round(MODES_A_WIDTH * self._open_length / width), self._friction.beyond
        driven = np.zeros((beyond.shape[0], 0))
        if count:
            means = np.random.default_rng(0).standard_normal((self._at_readings.shape[0], count))
            responses = inverse((self._at_readings.T @ means)[:-2])
            variances, mixtures = np.linalg.eigh(responses.T @ (loads := beyond @ responses))
            kept = variances > LEAST_VARIANCE * variances[-1]
            tension = 4 / (3 * width)  # of the profile tanh(x/δ)
            driven = STRESS * tension * fluidity * inverse(loads @ (mixtures[:, kept] / np.sqrt(variances[kept])))
        return np.asarray(linalg.block_diag(driven, DRIFT * width * np.eye(2)[:, : 2 * drifts]))

    def displaced(self, u: Floats, coefficients: Floats) -> Floats:
        """The change of u at the nodes under the displacement of these coefficients, or of each column of them."""
        return np.asarray(_displacing(self._gradient @ u) @ (self._at_nodes @ coefficients))

    def displacement(self, coefficients: Floats) -> float:
        """The root mean square length of this displacement, among the fitted readings."""
        return float(np.sqrt(2 * np.mean((self._at_readings @ coefficients) ** 2)))

    def correction(
        self, modes: Floats, u: Floats, errors: Floats, amplitudes: Floats, blocks: Ints, loss: CauchyLoss
    ) -> Floats:
        """The change of the amplitudes of these displacements that brings the forecast u nearest to its frame.

        The first column of `errors`, `amplitudes` and the result is the quantity itself, and the others are its
        derivatives. An error is NaN at a hole. The amplitudes count as one more block, of errors of the usual size.
        """
        errors, blocks = errors[self._fitted], blocks[self._fitted]
        seen, errors = np.isfinite(errors[:, 0]), np.nan_to_num(errors)
        slopes = self._camera.sharp.read((self._gradient @ u).reshape(2, -1).T)[self._fitted] * seen[:, None]
        effects = _displacing(slopes.T.ravel()) @ self._at_readings

        def best(weights: Floats, of_prior: float) -> Floats:
            weighted = (sparse.diags(weights) @ effects).T.tocsr()
            matrix = modes.T @ (weighted @ effects @ modes) + of_prior * np.eye(len(amplitudes))
            return -np.linalg.solve(matrix, modes.T @ (weighted @ errors) + of_prior * amplitudes)

        # The loss weighs each block by the errors that plain least squares leave.
        change = best(np.ones(len(errors)), loss.usual_square)[:, 0]
        left = errors[:, 0] + effects @ (modes @ change)
        squares = np.bincount(blocks, left**2) / np.maximum(np.bincount(blocks, seen), 1)
        weights = loss(np.append(squares, loss.usual_square * np.mean((amplitudes[:, 0] + change) ** 2)))[1]
        return best(weights[blocks], loss.usual_square * weights[-1])


def _displacing(slopes: Floats) -> sparse.csr_matrix:
    """The matrix of −∇u·d, for the components of ∇u and of a displacement d one after the other."""
    return sparse.hstack([sparse.diags(-part) for part in slopes.reshape(2, -1)], "csr")
