"""Every number of the method, with its source or the test that needs it.

Those of the test of success and of the linear algebra, which all solvers share, are in `results`
and `linalg`.

[WB] is Waechter and Biegler (2006), and [NWW] is Nocedal, Waechter and Waltz (2009). The tests
are in `tests`. Sizes are relative to those of `scaling.py`, so they hold in any units.
"""

from typing import Any, NamedTuple

from ...linalg.vectors import Scalar


class Settings(NamedTuple):
    tol: Scalar

    # Initialisation
    bound_push: float = 0.1
    """The start moves this share of a variable's size inside its bounds. [WB] has 0.01, with
    which a start on a bound takes longer: `test_cold_solves_take_few_iterations`."""
    slack_push: tuple[float, float] = (1e-3, 0.1)
    """The first slack is at least the violation, kept between these shares of the constraint's
    size. [WB] has 0.01 for both. `test_a_thin_feasible_set` and
    `test_cold_solves_take_few_iterations`."""
    initial_barrier: Scalar | float = 0.1
    """[WB] mu_0. For a warm start that is blocked, it is multiplied by the error."""
    column_ratio: float = 100
    """Moving a variable by its size changes no constraint by more than so many times its terms.
    `test_a_tiny_variable_beside_large_ones`."""

    # Barrier parameter
    adaptive_barrier: bool = True
    target_barrier: Scalar | float = 0.0
    """The solve ends on the central path at this value. IPOPT's `mu_target`."""
    centring_power: int = 3
    """Mehrotra (1992)."""
    second_order_share: float = 0.1
    """The barrier is at least this share of the affine step's mean `|ds dy|`.
    `test_a_far_solution`."""
    progress_memory: int = 4
    """The monotone rule takes over after so many iterations with no progress. [NWW] l_max."""
    progress_margin: tuple[float, float] = (1e-5, 1e-2)
    """The first is that of [NWW]. `test_the_l1_ball_however_it_is_spelled` needs the second."""
    monotone_start: float = 0.8
    """Its first barrier, as a share of the mean complementarity. [NWW] section 5."""
    monotone_tolerance: float = 10
    """[WB] kappa_epsilon."""
    monotone_decrease: float = 0.2
    """[WB] kappa_mu; their theta_mu is 1.5."""
    barrier_floor: float = 0.01
    """The barrier aims no lower than this share of the tolerance. [WB] (7) has 0.1, which leaves
    derivatives near a bound less accurate: `test_near_a_bound`."""
    nonconvex_floor: float = 0.95
    """The same share where the Hessian needs regularisation. `test_a_singular_arc`."""
    degenerate_ratio: float = 1e3
    outside_share: float = 0.5
    """Where the Lagrangian's terms exceed the objective's by that ratio, the barrier is at least
    this share of a violated inequality times its multiplier. `test_a_cone_written_with_squares`."""
    vanishing_share: float = 1e-2
    """That is only for a constraint whose violation times curvature is above this share of its
    squared gradient. `test_large_multipliers_alone_do_not_hold_the_barrier`.
    """
    linear_damping: float = 1e-5
    """Keeps the barrier from driving off a variable with one bound. [WB] kappa_d."""

    # Regularisation
    dual_regularisation: Scalar | float = 1e-8
    """For an equilibrated equality: the root of the precision. [WB] add `1e-8 mu^(1/4)`, and only
    to a singular matrix. Without pivoting some is always needed, so `dual_cut` lowers it where it
    hinders. `test_a_nearly_singular_jacobian`."""
    least_dual_regularisation: float = 500
    """In roundings. `test_degenerate_linear_programmes`."""
    stabilisation: Scalar | float = 1e-4
    """Times the violation, as in Wright's stabilised SQP (1998). `test_a_redundant_norm`."""
    relaxation: float = 1e-6
    """Times the barrier, the reciprocal of the quadratic penalty that gives the barrier an
    interior (Fiacco and McCormick 1968). `test_complementarity`."""
    shift_factors: tuple[float, float, float] = (1 / 3, 8, 30)
    """[WB] kappa_w^- and kappa_w^+. The last is for a small shift. It stands in for their 100 for
    a first correction, which would jump past the `flat` curvature that marks a saddle."""
    shift_range: tuple[float, float, float] = (1e-4, 1e-3, 1e12)
    """[WB] delta_w^0, the end of the small shifts, and the largest. The matrix is equilibrated,
    so that is far below their 1e40."""
    own_terms: float = 1e3
    """A variable's share of the primal regularisation is at most so many times its own terms in
    the Lagrangian's gradient. `test_trace_species`."""
    first_damping: float = 1e-3
    """The least primal regularisation after a failed search. Marquardt (1963), as in Madsen,
    Nielsen and Tingleff (2004). `test_a_failed_search_is_damped`."""
    damping_growth: float = 100
    """After a failed search. A full step divides the damping by its root, which is Marquardt's 10.
    [WB] have no damping. `test_steering_by_a_unit_vector`."""
    most_damping: float = 1e4
    """Beyond this the phase begins again. `test_a_jump_stalls_at_the_best_point`."""

    # Least squares
    fit_damping: float = 1
    """The first damping, for a start that may be poor (Madsen, Nielsen and Tingleff 2004)."""
    fit_factors: tuple[float, float] = (2, 3)
    """It rises by the first, and falls by the second: the ends of the range in their rule."""
    fit_slow: float = 1e-5
    """The exact Hessian follows a step that changes the objective by less than this share. Any
    sooner, and Newton's steps crawl along a valley: `test_three_close_decays`."""

    # Line search
    least_tau: float = 0.99
    """The share of its distance to a boundary that a step may cover. [WB] tau_min."""
    most_tau: float = 1 - 1e-6
    """So that a slack keeps some digits. `test_a_pole_at_a_bound_is_no_minimum`."""
    slack_reset: float = 0.1
    """A slack takes its constraint's value if that is above this share of it (Byrd, Nocedal and
    Waltz 2003). `test_inactive_constraints_do_not_shorten_steps`."""
    filter_size: int = 4
    """`test_a_full_filter_never_readmits_a_pair` shows that any size is safe."""
    violation_margin: float = 1e-2
    """[WB] gamma_theta, at the value of Fletcher and Leyffer (2002)."""
    objective_margin: float = 1e-8
    """gamma_phi and eta_phi of IPOPT's code. [WB] have 1e-5 and 1e-4."""
    small_violation: float = 1e-4
    """[WB] theta_min, less their factor `max(1, theta_0)`: our violation is already relative."""
    large_violation: float = 1e4
    """[WB] theta_max."""
    flat_share: float = 0.2
    """A trial may not double a violation of which a move by the variables' sizes removes less than
    this share. `test_the_flat_end_of_a_table_is_not_infeasibility`."""
    switching_powers: tuple[float, float] = (2.3, 1.1)
    """[WB] s_phi and s_theta."""
    lagrangian_decrease: float = 0.1
    """A full step may instead lower the Lagrangian by this share of the prediction (Ulbrich
    2004). `test_full_steps_follow_a_curved_constraint`."""
    maratos_residual: float = 0.1
    """That is only for a step that misses each constraint by less than this share of its size,
    and so is `dual_cut`.
    `test_cold_solves_take_few_iterations`."""
    least_step: float = 1e-3
    """The search fails below this share of the step. `test_a_jump_stalls_at_the_best_point`.
    A refused step that is longer than its reciprocal is damped, and not shortened."""
    roundings: float = 10
    """Differences below so many roundings are noise. [WB] section 3.10."""

    # Restoration
    slow_share: float = 1e-3
    """A step is slow if its linear model removes less than this share of the violation.
    `test_infeasible_linear_programmes`."""
    slow_iterations: int = 8
    """So many slow steps that grow no longer begin restoration. `test_a_far_solution`."""
    restored_share: float = 0.1
    """Restoration ends at this share of its first violation. [WB] kappa_resto is 0.9, but their
    multipliers and filter outlive it. `test_a_geometric_programme_from_ones`."""
    most_proximal: float = 1e-2
    """The proximal term's weight is the barrier, up to this. `test_a_far_conflict`."""
    idle_iterations: int = 30
    """After so many with no progress, the phase begins again.
    `test_a_jump_stalls_at_the_best_point`."""
    most_phases: int = 12
    """After so many that gain nothing, an attempt has failed.
    `test_a_jump_stalls_at_the_best_point`."""

    # Linear and quadratic programmes
    equilibrations: int = 3
    """The rounds of equilibration for the start. `test_a_programme_in_mixed_units`."""
    start_shifts: tuple[float, float] = (1.5, 0.5)
    """Mehrotra (1992), section 7."""
    least_start: float = 1e-2
    """The least that the second of them adds. `test_a_start_that_is_already_complementary`."""
    proximal: float = 2e-8
    """The least curvature of a variable. Its product with `dual_regularisation` is the
    precision, so any order of pivots is stable (Gill, Saunders and Shinnerl 1996)."""
    patience: int = 8
    """After so many iterations with no progress, the general method takes over.
    `test_infeasible_linear_programmes`."""

    # Polishing
    polish_above: float = 10
    """A solution is polished if its error is above so many times the tolerance."""
    polish_rounds: int = 3
    """Each but the last may correct the guess. `test_a_curved_constraint_is_polished_too`."""
    polish_solves: int = 4
    """The most Krylov steps in a round. All the lanes of a register wait for them."""
    polish_idle: int = 2
    """A convex programme near its solution is polished after so many iterations with no progress.
    `test_polishing_ends_a_stall`."""
    polish_margin: float = 0.1
    """A sign breaks beyond this share of the tolerance. `test_a_weakly_active_bound_is_exact`."""
    polish_blame: float = 0.1
    """Of the broken signs, those change sides that break at least this share as fast as
    the first. `test_a_wrong_guess_is_corrected`."""

    # Smoothing of kinks. `test_kinks.py` needs each of these.
    penalty_factor: float | None = None
    """If set, a trial must also lower the l1 penalty with this multiple of the multipliers."""
    smoothing_penalty: float = 2
    """That factor for a model with kinks, across which the filter alone lets steps zigzag."""
    kink_met: float = 0.5
    """Smoothing begins when a refused trial moves a switch by this share of its value."""
    first_smoothing: float = 0.1
    """The first level: a kink's width, as a share of its switch's size."""
    smoothing_decrease: float = 0.1
    smoothing_power: float = 0.15
    """The level is multiplied by the decrease, or by this power of itself if that is less."""
    measured_smoothing: float = 1e-3
    """Below this level the switches' sizes are kept, so that the solutions lie on a line."""
    last_smoothing: float = 0.1
    """The last level, as a share of the tolerance."""
    least_smoothing: float = 300
    """In roundings. Below it, the slope across a kink would be noise."""
    slope_tolerance: float = 0.2
    """A level is solved when each kink's slope is this near its estimate, and"""
    smoothing_gain: float = 1e-4
    """what is left to gain is this share of what the smoothing itself changes."""
    smoothing_barrier: float = 1e-2
    """The barrier stays above this share of the level."""
    smoothing_regularisation: float = 1e-3
    """The dual regularisation stays below this share of it."""


SINGLE_PRECISION: dict[str, Any] = {"dual_regularisation": 1e-4, "most_tau": 1 - 1e-3}
PROGRAMMES: dict[str, Any] = {"polish_above": 1, "polish_rounds": 7, "polish_solves": 30}
"""A layer's gradient needs its face, and a programme's can be solved exactly. `test_layers.py`."""
