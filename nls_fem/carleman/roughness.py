"""What a rough `accuracy` spares the first stage: a part of its mesh, and of its test of fit.

A forward run needs a mesh that keeps each wave's phase over the whole record. The least-squares
field does not, and in 2D is good up to twice that mesh's top frequency. So a rough answer takes a
coarser mesh. Its fit is tested in the lower part of the band, where that mesh keeps the phases and
the band's edge disturbs little.
"""

from __future__ import annotations

from dataclasses import dataclass

from nls_fem.instrument.spectrum import Spectrum
from nls_fem.settings import thresholds
from nls_fem.settings.method import Method

# The tested share of the band is this power of the meshed one. A usual field has faded at its
# mesh's top frequency. A rough one has not, so the test must end further below that.
TESTED_POWER = 1.5


@dataclass(frozen=True)
class Roughness:
    """Without a rough `accuracy`, nothing is spared, and both shares of the band are 1.

    Attributes:
        spared: The share of the field that may lie beyond the band, less the usual one.
        tested: The share of the band in which the fit is tested.
        meshed: The share of the band that the mesh is made for.
    """

    spared: float
    tested: float
    meshed: float

    @classmethod
    def of(cls, method: Method, spectrum: Spectrum, top: float, least_meshed: float) -> Roughness:
        """For a band up to `top`: as rough as allowed, if the bulk of the field is still tested."""
        lost = method._allowing(thresholds.FIRST_STAGE_LOSS, thresholds.BAND_SHARE)
        spared = lost - thresholds.FIRST_STAGE_LOSS

        def height(frequency: float) -> float:
            return max(min(frequency, top) - spectrum.lowest, spectrum.resolution)

        def share_below(left: float) -> float:
            """The share of the band that leaves so much of the field above it."""
            return height(spectrum.top(max(left, lost))) / height(spectrum.top(lost))

        unmeshed = min(lost + thresholds.UNMESHED_PER_SPARED * spared, thresholds.MOST_UNTESTED)
        least = max(share_below(thresholds.MOST_UNTESTED), thresholds.LEAST_TESTED)
        tested = max(share_below(unmeshed) ** TESTED_POWER, least)
        return cls(spared, tested, max(tested ** (1 / TESTED_POWER), least_meshed))

    @property
    def mesh_reach(self) -> float:
        """The frequency up to which the field is good, over the one that its mesh is made for."""
        return max(thresholds.MESH_REACH, 1 / self.meshed)

    def mesh_error(self, spectrum: Spectrum, top: float) -> float:
        """What the coarser mesh adds to the error and to the misfit, in a band up to `top`."""
        meshed_for = top - (1 - self.meshed) * (top - spectrum.lowest)
        between = spectrum.beyond(meshed_for) ** 2 - spectrum.beyond(top) ** 2
        return thresholds.UNMESHED_IN_ERROR * max(between, 0) ** 0.5

    def excused(self, lost: float) -> float:
        """The misfit that a share `lost` of the field excuses.

        What is spared disturbs the band's top, and little of that shows in a test that ends lower.
        """
        return lost - min(lost, self.spared) * (1 - self.tested**2)
