"""Confidence distributions: the curve type and its constructors."""

from metafuse.cd.curve import Curve
from metafuse.cd.pivots import normal

__all__ = ["Curve", "normal"]
