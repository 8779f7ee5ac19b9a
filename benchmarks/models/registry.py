"""A `Model`, and the table in which each is registered under its name."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxpen as jp

MODELS = {}


class Model(NamedTuple):
    problem: jp.Problem
    x0: object
    draw: Callable
    """From a random generator and a count to that many rows of parameters."""


def model(function):
    MODELS[function.__name__] = function
    return function


def build(name):
    """For a name such as `arm` or `cartpole=40`."""
    name, _, size = name.partition("=")
    return MODELS[name](*([int(size)] if size else []))


def between(low, high):
    return lambda random, count: random.uniform(low, high, (count, np.size(low)))
