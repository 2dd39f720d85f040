"""The run-time type checker of the tests."""

from functools import cache, partial, wraps

from beartype import BeartypeConf, beartype

_beartype = beartype(conf=BeartypeConf(is_pep484_tower=True))  # an int is accepted where a float is asked for


def typechecker(function):
    """beartype, put off until the first call. Most functions are never called, and all would slow the start."""
    checked = cache(partial(_beartype, function))
    return wraps(function)(lambda *args, **kwargs: checked()(*args, **kwargs))
