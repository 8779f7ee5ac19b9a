"""What a sequential method carries between steps, and what it knows during one."""

from typing import Any, NamedTuple

from jaxtyping import Array, Int

from ...inner.base import Sample
from ...linalg.matrices import AbstractMatrix
from ...linalg.vectors import Flag, Rows, Scalar, Vector
from ...modelling.model import Point, Sides
from ...results.optimality import KKT
from ...results.units import Units
from ..report import Report
from .restarts import Restarts
from .stages import Scales


class State(NamedTuple):
    report: Report
    sample: Sample
    stage: Any
    scales: Scales
    units: Units
    memory: Any
    """The minimiser's."""
    ended: Flag
    """Whether the stage has ended, so that the next step begins another."""
    stage_start: Sample
    """Where the stage began."""
    first_objective: Scalar
    gradient: Vector
    """The objective's gradient at `report.x`."""
    idle: Int[Array, ""]
    """Stages in a row that did not move the point."""
    warm: Flag
    start: Vector
    began: Flag
    """Whether `sample` is the first point of a later stage. The report lags it by a step."""
    spent: Int[Array, ""]
    """The evaluations that finding `sample` took."""
    restarts: Restarts
    diverging_below: Scalar
    """The objective below which a solve counts as diverging."""
    diverging: Flag
    """Whether the objective has fallen so far that a failure would mean it is unbounded."""

    @property
    def first(self) -> Flag:
        return self.report.stages == 0

    @property
    def at_stage_end(self) -> Flag:
        """Whether `sample` is the end of a stage."""
        return self.ended & ~self.first


class Local(NamedTuple):
    """Everything evaluated at the point that the last iteration reached."""

    point: Point
    hessian: AbstractMatrix | None
    finite: Flag
    y: Rows
    """The multipliers that the penalty's slopes suggest."""
    z: Sides | None
    """The same for the bounds, if they have a barrier."""
    penalty_curvature: Rows
    units: Units
    curvature: Vector
    kkt: KKT
    """The optimality test, with `y`."""
    evaluations: Int[Array, ""]

    @property
    def sample(self) -> Sample:
        return Sample(self.point.x, self.point.objective, self.point.constraints)
