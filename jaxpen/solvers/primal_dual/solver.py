"""The state machine. Each step evaluates one trial point, and accepts it or backs off."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...active_set import Iterate
from ...control_flow import select, when
from ...hessians import AbstractHessian, Exact, GaussNewton
from ...hessians.secant import blank_secant
from ...linalg.matrices import AbstractStoredMatrix, Sparse
from ...linalg.vectors import Flag, Scalar, Vector
from ...modelling.model import Form, Matrices, Model
from ...modelling.outline import once_for_each_shape
from ...modelling.sparsity import Curvature
from ...results.optimality import KKT
from ..base import AbstractSolver, Start
from ..report import Iteration, Report
from ..starting_point import inside_bounds
from .barrier import Progress
from .continuation import sharpen
from .failures import Failures
from .filter import Filter
from .findings import Findings
from .iterate import Evaluation
from .iteration import accept_trial, refuse_trial
from .line_search import LineSearch, Verdict, judge
from .mode import Mode
from .polishing import Polish
from .quadratic import is_convex
from .restoration import Restoration
from .scaling import Scaling
from .settings import PROGRAMMES, SINGLE_PRECISION, Settings
from .smoothing import Smoothing, settings_for
from .state import State
from .termination import Evidence
from .transitions import Transition, conclude
from .trial import Sampled, evaluate, sample

_DEFAULTS = Settings._field_defaults


class PrimalDual(AbstractSolver):
    """The default solver: a primal-dual interior-point method with a filter line search.

    It adapts to the user's units, leaves saddles, and falls back on minimising the
    violation when it cannot reach feasibility.

    Args:
        hessian: a model from `jaxpen.hessians`. Only with `Exact` does success also
            mean that the second-order conditions hold.
        initial_barrier: the first barrier parameter, as a share of the objective's size.
            A smaller one keeps the first steps nearer a good start.
        bound_push: how far the start is moved inside its bounds, as a share of each
            variable's size. It is below 0.5.
        adaptive_barrier: if false, the barrier parameter falls only once its problem is
            solved. That takes more iterations, but they are steadier.
        secant: whether to estimate the curvature that `hessian` drops, by symmetric rank-one
            (SR1) updates from first derivatives.
    """

    hessian: AbstractHessian = Exact()
    initial_barrier: float = _DEFAULTS["initial_barrier"]
    bound_push: float = _DEFAULTS["bound_push"]
    adaptive_barrier: bool = _DEFAULTS["adaptive_barrier"]
    secant: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        for name, limit in (("initial_barrier", math.inf), ("bound_push", 0.5)):
            value = getattr(self, name)
            if isinstance(value, int | float | np.number) and not 0 < value < limit:
                raise ValueError(f"`{name}` must lie between 0 and {limit}, but is {value}.")

    def sparsity(self) -> Curvature | None:
        return self.hessian.sparsity()

    def default_max_steps(self) -> int:
        return 3000  # IPOPT's. A solve that makes no progress stalls long before.

    def smooths_kinks(self) -> bool:
        return True

    def solves_as_programme(self, form: Form) -> bool:
        return form.degree is not None and isinstance(self.hessian, Exact)

    def matrices(self, model: Model, x: Vector) -> Matrices | None:
        if not self.solves_as_programme(model.form):
            return None
        point, hessian = self.hessian(model, x, jnp.zeros(model.m, model.dtype))
        assert isinstance(point.jacobian, AbstractStoredMatrix)
        return Matrices(point.jacobian, hessian)

    def settings(self, dtype: np.dtype, tol: Scalar) -> Settings:
        settings = Settings(
            tol,
            initial_barrier=jnp.asarray(self.initial_barrier, dtype),
            adaptive_barrier=self.adaptive_barrier,
        )
        return settings if dtype == np.float64 else settings._replace(**SINGLE_PRECISION)

    def init(self, model: Model, start: Start) -> State:
        push = jnp.asarray(self.bound_push, model.dtype)
        x = inside_bounds(
            model, start.x, push if start.warm is None else jnp.where(start.warm, model.eps, push)
        )
        smoothing, report = Smoothing.none(model, x), Report.blank(model, x)
        search = LineSearch.none(Iterate(x, report.duals.constraints, *report.duals))
        if start.duals is not None:
            report = report._replace(duals=select(start.warm, start.duals, report.duals))
        zero, secant = jnp.zeros((), model.dtype), None
        if self.hessian.takes_secant(self.secant):
            stepped = model if smoothing is None else model.smoothed(smoothing.at_trial(zero))
            secant = blank_secant(stepped, self.hessian.curvature)
        convex = None
        if model.matrices is not None:
            convex = is_convex(model, model.matrices) & self.adaptive_barrier
        return State(
            report=report._replace(widths=smoothing and smoothing.widths),
            mode=(mode := Mode.initial(convex, start.warm)),
            transition=jnp.int32(-1),
            start=x,
            origin=x,
            failures=Failures.none(model),
            slack=search.aim,
            scaling=Scaling.blank(model),
            search=search,
            fraction=zero,
            step_length=zero,
            filter=Filter.empty(_DEFAULTS["filter_size"], model.dtype),
            most_violation=zero,
            progress=Progress.none(model),
            shift=zero,
            damping=zero,
            dual_share=zero + 1,
            restoration=Restoration.unused(x, nonconvex=model.form.degrees[2] > 1),
            secant=secant,
            smoothing=smoothing,
            polish=Polish.unused() if self._polishes(model.form) else None,
            near=jnp.logical_not(mode.cold) if self._fits(model) else None,
        )

    def step(self, model: Model, state: State, tol: Scalar) -> State:
        if state.smoothing is not None:
            smoothed = model.smoothed(state.smoothing.at_trial(state.fraction))
            return self._advance(model, state, tol, sample(smoothed, self.hessian, state))
        sampled = sample(model, self.hessian, state)
        if isinstance(sampled.point.jacobian, Sparse):
            return self._advance(model, state, tol, sampled)
        return once_for_each_shape(_advance, model, self, state, tol, sampled)

    def _advance(self, model: Model, state: State, tol: Scalar, sampled: Sampled) -> State:
        """The rest of a step. It calls the model's functions only to sharpen kinks."""
        settings, before = self.settings(model.dtype, tol), state
        if state.mode.programme:
            settings = settings._replace(**PROGRAMMES)
        if state.smoothing is not None:
            settings = settings_for(model, settings, state.smoothing)
            model = model.smoothed(state.smoothing.at_trial(state.fraction))

        scaling, at = evaluate(model, settings, state, sampled)
        restoring, first, no = state.mode.restoring, state.mode.first, jnp.array(False)
        at = at._replace(kkt=self._test(model, at, restoring))

        def judged() -> Verdict:
            return judge(
                model,
                settings,
                scaling,
                state.search,
                state.filter,
                state.iterate,
                state.report.constraints,
                at,
                state.fraction,
                state.report.parameter,
                state.most_violation,
                restoring,
            )

        verdict = state.searching(judged, Verdict(~no, ~no, *[jnp.zeros_like(tol)] * 2))
        passes = (at.kkt.error <= tol) & ~restoring
        accepted = at.finite & (verdict.acceptable | passes | ~state.mode.searched)
        accepted |= state.polishing

        state, exact = state._replace(scaling=scaling), self.hessian.has_constraint_curvature
        state, evidence = when(
            accepted | first,
            lambda: accept_trial(model, settings, state, at, verdict, exact),
            (state, Evidence(no, no, no, no)),
        )
        state, exhausted = when(~accepted, lambda: refuse_trial(settings, state), (state, no))

        found = Findings.of(model, settings, state, at, evidence, first, accepted, exhausted)
        if state.smoothing is not None:
            state, found = sharpen(model, settings, before, state, at, accepted, found)
        if before.polish is not None and state.polish is not None:
            found = found.after_polishing(before.polish, state.polish.active, passes & at.finite)
        return conclude(model, settings, state, at, found)

    def is_polishing(self, state: State) -> Flag | bool:
        return state.polishing

    def iteration(self, state: State) -> Iteration:
        flags = state.mode.restoring, state.mode.mehrotra, state.mode.adaptive, True
        phase = jnp.argmax(jnp.array(flags))
        return Iteration(state.transition, state.step_length, state.shift, phase)

    def transition_names(self) -> tuple[str, ...]:
        return tuple(transition.name for transition in Transition)

    def concluded(self, model: Model, state: State) -> Report:
        report = state.report
        if report.widths is None:
            return report
        objective, constraints = when(
            jnp.any(report.widths > 0),
            lambda: (model.objective(report.x), model.constraints(report.x)),
            (report.objective, report.constraints),
        )
        return report._replace(objective=objective, constraints=constraints)

    def _polishes(self, form: Form) -> bool:
        """Newton's step on a face needs true second derivatives."""
        return isinstance(self.hessian, Exact) and form.has_derivatives

    def _fits(self, model: Model) -> bool:
        nonlinear = model.form.residuals is not None and model.matrices is None
        return nonlinear and isinstance(self.hessian, Exact | GaussNewton)

    def _test(self, model: Model, at: Evaluation, restoring: Array) -> KKT:
        """The residuals that must vanish. `CentralPath` has others."""
        return at.kkt


def _advance(model: Model, solver: PrimalDual, *rest: Any) -> State:
    return solver._advance(model, *rest)
