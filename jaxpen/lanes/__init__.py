"""Run a task on many lanes: in machine code where that can be done, and else in arrays."""

from ..jaxprs.clock import seconds_since
from ..jaxprs.task import Machine
from ..jit.resources import usable_cores, usable_memory
from ..native.program import Tuning
from .primitive import lanes_p, on_lane, over_lanes
from .routes import Policy, Route, choose

__all__ = [
    "Machine",
    "Policy",
    "Route",
    "Tuning",
    "choose",
    "lanes_p",
    "on_lane",
    "over_lanes",
    "seconds_since",
    "usable_cores",
    "usable_memory",
]
