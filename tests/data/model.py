"""A model file for the command line: the largest field within a fence."""

import jaxpen as jp

problem = jp.Problem(
    lambda x, a: -x["w"] * x["h"],
    lambda x, a: a["length"] - a["sides"] * x["w"] - x["h"],
    lower=0.0,
)
x0 = {"w": 1.0, "h": 1.0}
args = {"length": 12.0, "sides": 2.0}
