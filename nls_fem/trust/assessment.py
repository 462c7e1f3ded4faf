"""Gather the evidence that the settings ask for, and attach it to a result."""

from __future__ import annotations

import numpy as np

from nls_fem.physics.record import Scales
from nls_fem.result import Reconstruction
from nls_fem.trust import verdict
from nls_fem.trust.evidence import Evidence


def assess(result: Reconstruction, evidence: Evidence, mesh_top: float, scales: Scales) -> None:
    """Add figures, warnings, the report's curves and the standard deviation. Collective."""
    on, basis, method = evidence.on, evidence.basis, evidence.solver.method
    spectrum, sensors = evidence.spectrum, evidence.sensors
    unresolved = spectrum.beyond(basis.band[1])
    result.trust |= {"observed_share": sensors.share, "unresolved": unresolved}
    result.warnings += verdict.about_spectrum(spectrum, basis, mesh_top, sensors, scales.time)
    result._curves |= {
        "frequency": spectrum.frequency / scales.time,
        "power": spectrum.power / spectrum.power.max(),
        "floor": np.array(spectrum.floor / spectrum.power.max()),
        "band": np.array(basis.band) / scales.time,
    }
    if method.checks or method.prior != "none":  # the fit tells whether a prior is called for
        fit = evidence.fit(result.plain.x.array[: on.size])
        result.trust |= {
            "noise": spectrum.noise,
            "misfit": fit.misfit,
            "band_noise": evidence.band_noise,
            "band_misfit": fit.band_misfit,
        }
        result.warnings += verdict.about_fit(fit.band_misfit, evidence.band_noise, unresolved)
        if method.checks and not evidence.ample:
            result.trust["probe_error"] = probe = evidence.probe_error()
            result.warnings += verdict.about_probe(probe, sensors.share)
        loudest = int(np.nanmean(np.abs(evidence.measured), axis=0).argmax())
        result._curves |= {
            "times": scales.clock(evidence.times),
            "measured": evidence.measured[:, loudest] / scales.length,
            "predicted": fit.predicted[:, loudest] / scales.length,
            "sensor": sensors.x[loudest],
        }
    if method.std:
        deviation = evidence.standard_deviation(result._coefficients, method.std_draws)
        result.std = on.function(deviation, "std")
