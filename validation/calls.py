"""One set of options, written out for R and for a case's name."""


def r_options(options):
    """', method="DL", drop00=TRUE'."""

    def literal(value):
        if isinstance(value, bool):
            return str(value).upper()
        return f'"{value}"' if isinstance(value, str) else repr(value)

    return "".join(f", {name}={literal(value)}" for name, value in options.items())


def label(*words, **options):
    """'OR,to=all'."""
    return ",".join([*filter(None, words), *(f"{name}={value}" for name, value in options.items())])
