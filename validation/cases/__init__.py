"""Every parity case and every named divergence."""

from validation.cases import counts, effects, rma
from validation.cases.divergences import DIVERGENCES

CASES = [*effects.cases(), *rma.cases(), *counts.cases()]

__all__ = ["CASES", "DIVERGENCES"]
