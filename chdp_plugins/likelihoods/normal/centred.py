"""Linear models whose predictors are measured from a centre."""

from typing import Any, Self

import attrs
import numpy as np

from chdp_core import Array, Data
from chdp_plugins.likelihoods.normal.linear import LinearNormal
from chdp_plugins.options import numbers, sized


@attrs.frozen(kw_only=True)
class CentredNormal(LinearNormal):
    """Centring makes the default prior, and so the result, the same for any offset of the data."""

    predictor_centre: Any = attrs.field(default=None, converter=numbers)

    def raw_regressors(self, data: Data) -> tuple[Data, Array]:
        """As ``regressors``, before the centre is taken off."""
        raise NotImplementedError

    def regressors(self, data: Data) -> tuple[Data, Array]:
        data, x = self.raw_regressors(data)
        return data, x - sized("predictor_centre", self.predictor_centre or 0.0, x.shape[1:])

    def resolve(self, data: Data, priors: str) -> Self:
        """A prior on the coefficients that the user or the paper states is for a centre of 0."""
        centre = self.predictor_centre
        if centre is None:
            stated = priors == "paper" or (self.coef_mean, self.coef_variance) != (None, None)
            centre = 0.0 if stated else np.mean(self.raw_regressors(data)[1], axis=0)
        return LinearNormal.resolve(attrs.evolve(self, predictor_centre=centre), data, priors)
