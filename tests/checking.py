"""The run-time type checker of the tests."""

from collections import Counter
from functools import cache, partial, wraps

from beartype import BeartypeConf, beartype

CHECKED_CALLS = 20  # of each function in each test. Checking every call of an inner loop takes a fifth of the time.

calls = Counter()
_beartype = beartype(conf=BeartypeConf(is_pep484_tower=True))  # an int is accepted where a float is asked for


def typechecker(function):
    """beartype, put off until the first call. Most functions are never called, and all would slow the start."""
    checked = cache(partial(_beartype, function))

    @wraps(function)
    def call(*args, **kwargs):
        calls[function] += 1
        return (checked() if calls[function] <= CHECKED_CALLS else function)(*args, **kwargs)

    return call
