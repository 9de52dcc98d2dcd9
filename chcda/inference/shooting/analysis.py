"""The start of a run between two frames: the last forecast b, corrected toward its frame y by the analysis step.

    minimise Σᵢ (reading of (b + δ) − yᵢ)² / σ² + ∫ (δ² + ℓ⁴ |∇²δ|²) / (8 ℓ² v)

The correction δ is taken for a smooth random field of variance v and length ℓ. So it fills holes and leaves out most of
the noise, while the interfaces keep the sharpness that the model gave them. v is what the innovations have beyond the
noise σ², so a poor model follows the frame closely. The innovations are read through the camera's blur, but δ is read
without it: undoing the blur would magnify the noise.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from chcda.assimilation.analysis import Analysis
from chcda.assimilation.hyperdiffusion import Hyperdiffusion
from chcda.assimilation.nudging import PointNudging
from chcda.inference.shooting.curves import BLUR
from chcda.inference.shooting.rival_terms import OF_DISTORTIONS, RivalTerms, has_rivals
from chcda.observations.operator import Footprints, ObservationOperator
from chcda.support.arrays import Floats

# v is at least this part of σ². A judgement: even a forecast that is as good as the noise should learn from its frame.
LEAST_VARIANCE = 0.1
# σ is at least this, in u, or holes would leave the matrix singular. A judgement: it is about the error of a fine run.
LEAST_NOISE = 3e-3

# The nodal values of u, and their sensitivities if those are wanted, with a column for each parameter.
WithSensitivities = tuple[Floats, Floats | None]


class Frame(NamedTuple):
    """The readings of one time."""

    time: float
    values: Floats  # for each point of the camera; NaN where there is none


class FrameAnalysis:
    """Corrects fields on the space of one `camera`. `length` is ℓ, in that space's units, and `noise` is σ."""

    def __init__(self, camera: ObservationOperator, rivals: RivalTerms, length: float, noise: float) -> None:
        self._camera, self._rivals, self._length, self._noise = camera, rivals, length, max(noise, LEAST_NOISE)
        self._sharp = replace(camera.sharp, footprints=Footprints(np.ones(len(camera)), np.arange(len(camera))))
        self._analysis = Analysis(Hyperdiffusion(camera.space, length), PointNudging(0.0), tolerance=math.inf)

    def first(self, frame: Frame, blur: float, columns: int) -> WithSensitivities:
        """The field of a frame that has no forecast, with so many `columns` of sensitivities.

        It starts from the frame's mean. A second correction gives back most of what the first has smoothed away.
        """
        seen, camera, size = np.isfinite(frame.values), self._camera.with_blur(blur), self._camera.space.size
        u = np.full(size, frame.values[seen].mean() if seen.any() else 0.0)
        self._weigh(frame.values - camera.read(u))
        once = self._corrected(frame, camera, u, np.zeros((size, columns)) if columns else None)
        return self._corrected(frame, camera, *once)

    def next(self, frame: Frame, u: Floats, sensitivities: Floats | None, blur: float) -> WithSensitivities:
        """The forecast `u` and its sensitivities, after their correction toward the frame."""
        camera = self._camera.with_blur(blur)
        return self._corrected(frame, camera, u, sensitivities, self._weigh(frame.values - camera.read(u)))

    def sensitivities_of_readings(
        self, camera: ObservationOperator, u: Floats, of_u: Floats, time: float, distorted: Floats | None = None
    ) -> Floats:
        """The derivatives of the readings of u, from those of u. The blur and the rivals' distortions add their own.

        The distortions act on the readings of `distorted`, which is u unless it is given.
        """
        sensitivities = camera.read(of_u)
        sensitivities[:, BLUR] += camera.blur_derivative(u)
        if has_rivals(of_u.shape[1]):
            readings = camera.read(u if distorted is None else distorted)
            sensitivities[:, OF_DISTORTIONS] += self._rivals.distortions(readings, time)
        return sensitivities

    def _weigh(self, innovations: Floats) -> Floats:
        """Sets v from the innovations, which are NaN at holes. Returns the derivative of ln v in each of them."""
        seen, innovations = np.isfinite(innovations), np.nan_to_num(innovations)
        of_noise_alone = max(int(seen.sum()), 1) * self._noise**2
        excess = max(float(innovations @ innovations) / of_noise_alone - 1, 0.0)
        variance = float(np.hypot(excess, LEAST_VARIANCE))  # v/σ², with a floor that keeps it differentiable
        self._analysis.weigh(self._sharp, seen.astype(float), 8 * self._length**2 * variance, duration=1.0)
        return 2 * excess / (variance**2 * of_noise_alone) * innovations

    def _corrected(
        self,
        frame: Frame,
        camera: ObservationOperator,
        u: Floats,
        sensitivities: Floats | None,
        log_variance_gradient: Floats | None = None,
    ) -> WithSensitivities:
        """`log_variance_gradient` is what `_weigh` returned, if v depends on the parameters."""
        innovations = np.nan_to_num(frame.values - camera.read(u))
        increment = self._analysis.increment(innovations)
        corrected = u + increment
        if sensitivities is None:
            return corrected, None
        # The corrected field is the best guess at what the camera distorted.
        of_innovations = -self.sensitivities_of_readings(camera, u, sensitivities, frame.time, distorted=corrected)
        of_log_variance = np.zeros(sensitivities.shape[1])
        if log_variance_gradient is not None:
            of_log_variance = log_variance_gradient @ of_innovations
        change = self._analysis.increment_sensitivities(innovations, increment, of_innovations, of_log_variance)
        return corrected, sensitivities + change
