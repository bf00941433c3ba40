"""Model formulas as R users write them, on top of formulaic."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from metafuse.errors import DataError

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""


def _factor(*args: Any, **kwargs: Any) -> Any:
    from formulaic.transforms.contrasts import C

    return C(*args, **kwargs)


# R's names for functions that formulaic lacks.
CONTEXT = {"factor": _factor, "sqrt": np.sqrt, "abs": np.abs}


class Parsed(NamedTuple):
    """A formula, the columns that it reads, and those of them that it calls factors."""

    formula: Any
    variables: list[str]
    factors: set[str]


def parse(text: str, columns: Iterable[object]) -> Parsed:
    """Parse the right side of a formula over a table with these columns."""
    from formulaic import Formula

    source = _carets_as_powers(_quote_dotted(text, set(columns)))
    with formula_errors(f"mods={text!r} is not a formula"):
        formula = Formula(source)
        required = set(map(str, formula.required_variables)) - CONTEXT.keys()
    if hasattr(formula, "lhs") or "|" in re.sub(_QUOTED, "", source):
        raise DataError(f"mods={text!r} must have only a right side, as in '~ dose + design'.")
    # formulaic reports a name with a dot in it only up to the dot.
    quoted = set(re.findall(r"`([^`]*)`", source))
    stumps = {name.partition(".")[0] for name in quoted} - set(columns)
    factors = re.findall(r"\b(?:C|factor)\(\s*(`[^`]*`|\w+)\s*[,)]", source)
    used = quoted | {name for name in required - stumps if _is_bare(name, source)}
    return Parsed(formula, sorted(used), {name.strip("`") for name in factors})


def _is_bare(name: str, source: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", re.sub(_QUOTED, "", source)))


def _quote_dotted(text: str, columns: set[object]) -> str:
    """Read n.treated as a column's name, as R does, and not as an attribute."""
    return re.sub(
        rf"{_QUOTED}|\w+(?:\.\w+)+", lambda m: f"`{m[0]}`" if m[0] in columns else m[0], text
    )


def _carets_as_powers(text: str) -> str:
    """Read ^ inside a call, as in I(dose^2), as R's power and not as Python's exclusive or."""
    masked = re.sub(_QUOTED, lambda match: "_" * len(match[0]), text)
    in_call, characters = [False], list(text)
    for i, character in enumerate(masked):
        if character in "({":
            called = character == "{" or bool(re.search(r"\w\s*$", masked[:i]))
            in_call.append(in_call[-1] or called)
        elif character in ")}" and len(in_call) > 1:
            in_call.pop()
        elif character == "^" and in_call[-1]:
            characters[i] = "**"
    return "".join(characters)


@contextmanager
def formula_errors(problem: str) -> Iterator[None]:
    """formulaic's many errors, and its warning of an unknown factor level, as DataError."""
    from formulaic.errors import DataMismatchWarning, FormulaicError

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, ValueError) as error:
            raise DataError(f"{problem}: {str(error).splitlines()[0]}") from error
