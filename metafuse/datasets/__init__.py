"""A few small published tables, each with its citation."""

from metafuse.datasets.catalogue import available, load

__all__ = ["available", "load"]
