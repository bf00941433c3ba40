"""The scales on which effects are analysed, and the way back from each."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from metafuse.numerics.arrays import Function


@dataclass(frozen=True)
class Scale:
    """A transformation of the natural scale. It has no ``forward`` if it depends on the study."""

    prefix: str
    forward: Function | None = None
    back: Function | None = None


SCALES = {
    "raw": Scale("", forward=np.positive),
    "log": Scale("log ", np.log, np.exp),
    "logit": Scale("logit ", logit, expit),
    "fisher": Scale("Fisher's z of the ", np.arctanh, np.tanh),
    "double-arcsine": Scale("Freeman-Tukey transformed "),
}
