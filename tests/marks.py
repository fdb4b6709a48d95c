"""Keep a few cases of a test quick, and leave the others to `make test-slow`."""

import pytest


def slow_but(values, *quick):
    """The values of one parameter, of which only those in `quick` are not marked slow."""
    assert all(each in values for each in quick)
    return [
        each if each in quick else pytest.param(each, marks=pytest.mark.slow) for each in values
    ]
