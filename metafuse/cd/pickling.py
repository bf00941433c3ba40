"""Pickling for results that hold functions."""

import pickle
from collections.abc import Callable
from typing import Any


class Closures:
    """Lets an object that holds closures or lambdas be pickled, which pickle alone cannot."""

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        import cloudpickle

        return _restore, (type(self), cloudpickle.dumps(vars(self)))


def _restore(kind: type, state: bytes) -> object:
    restored: object = object.__new__(kind)
    vars(restored).update(pickle.loads(state))
    return restored
