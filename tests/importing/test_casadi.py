"""CasADi's operations against its own values and derivatives, and its models against IPOPT."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpen as jp
from jaxpen.casadi import nlpsol
from jaxpen.importing.casadi.scalars import SCALARS, operation_names
from jaxpen.jaxprs import equations, primitive_names

QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False, "ipopt.tol": 1e-11}
QUIET["ipopt.bound_relax_factor"] = 0


def assert_same(x, p, rows, points=3, order=2):
    """Values, Jacobians in both modes, and the Hessian of a weighted sum."""
    random, rows = np.random.default_rng(1), ca.densify(ca.vertcat(*map(ca.vec, rows)))
    weights, both = random.normal(size=rows.numel()), ca.vertcat(x, p)
    wanted = [rows, ca.jacobian(rows, both), ca.gradient(ca.dot(weights, rows), both)]
    wanted += [ca.hessian(ca.dot(weights, rows), both)[0]] * (order == 2)
    theirs, model = (
        ca.Function("f", [both], wanted),
        jp.from_casadi({"x": x, "p": p, "g": rows}, lbg=0),
    )

    def values(z):
        return model.problem.ineq(z[: x.numel()], z[x.numel() :]).values

    @jax.jit
    def ours(z):
        gradient = jax.grad(lambda z: weights @ values(z))
        return [
            values(z),
            jax.jacfwd(values)(z),
            gradient(z),
            *[jax.jacfwd(gradient)(z)] * (order == 2),
        ]

    for z in random.uniform(0.1, 0.9, (points, both.numel())):
        for found, expected in zip(ours(z), theirs(z), strict=True):
            assert np.isfinite(found).all()
            assert_allclose(found, expected.full().reshape(found.shape), rtol=1e-8, atol=1e-9)
    return jax.make_jaxpr(values)(z)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_every_scalar_operation(kind):
    x, p, rows = kind.sym("x", 2), kind.sym("p"), []
    for code, name in operation_names().items():
        if name in set(SCALARS) - {"assign", "lift", "printme", "erfinv"}:
            a = (
                x[0] + 1
                if name == "acosh"
                else x[0]
                if name in ("log", "sqrt", "pow", "constpow")
                else 2 * x[0] - 1
            )
            binary = "add sub mul div pow constpow lt le eq ne and or fmod remainder copysign "
            binary += "if_else_zero fmin fmax atan2 hypot"
            b = kind(1.7) if name == "constpow" else x[1] - p
            rows.append(kind.binary(code, a, b) if name in binary.split() else kind.unary(code, a))
    assert_same(x, p, [*rows, x[0] ** -3, 2 ** x[1], x[0] ** p])
    # CasADi's own inverse is good to only seven digits.
    inverse = jp.from_casadi({"x": x, "f": ca.erfinv(ca.erf(x[0]))}).problem.objective
    assert_allclose(inverse(np.array([0.7, 0]), None), 0.7, rtol=1e-13)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow_for("1", "0")
def test_random_expressions_with_branches(seed):
    """A root is taken only where its branch holds, and is NaN elsewhere."""
    random, x, p = np.random.default_rng(seed), ca.SX.sym("x", 3), ca.SX.sym("p", 2)
    pool = [*x.nonzeros(), *p.nonzeros()]
    makers = [
        lambda a, b: a - 1.5 * b + 0.25,
        lambda a, b: a * b,
        lambda a, b: ca.sin(a) / (2 + b**2),
        lambda a, b: ca.sqrt(a**2 + 3 * b**2 + x[0] ** 2),
        lambda a, b: ca.if_else(a > b + 0.01, ca.tanh(a), b**2),
        lambda a, b: ca.if_else(
            a > 0.5, ca.if_else(b > 0.3, a * b, ca.cos(a)), ca.if_else(b > 0.3, b, a)
        ),
    ]
    for _ in range(25):
        a, b = (pool[k] for k in random.choice(len(pool), 2, replace=False))
        pool.append(makers[random.integers(len(makers))](a, b))
    assert_same(x, p, pool[-8:])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_branch_that_is_not_taken_has_no_nan_in_any_derivative(kind):
    x = kind.sym("x", 2)
    root = ca.sqrt(x[0])  # Two branches share it, and the second's test reads the first.
    first = ca.if_else(x[0] > 0, x[1] * root, x[1] ** 2)
    model = jp.from_casadi({"x": x, "f": first + ca.if_else(first > 20, ca.log(root) * x[1], 0)})
    point = np.array([-1.0, 3.0])
    assert_allclose(jax.grad(model.problem.objective)(point, None), [0, 6])
    assert_allclose(jax.jacrev(jax.grad(model.problem.objective))(point, None), [[0, 0], [0, 2]])


@pytest.mark.slow
def test_matrix_operations():
    x, p = ca.MX.sym("x", 12), ca.MX.sym("p", 2)
    a, v, index = ca.reshape(x[:9], 3, 3) + 2 * ca.DM.eye(3), x[9:], ca.floor(3 * p[0])
    changed, computed = ca.MX(v), ca.MX(v)
    changed[[2, 0]], computed.nz[index] = v[:2] ** 2, p[1] * v[0]
    strict, wide = ca.tril(a, False), ca.DM(np.random.default_rng(0).normal(size=(30, 12)))
    rows = [
        *(ca.solve(m, v) for m in (a, ca.triu(a), ca.tril(a))),
        *(ca.Linsol("l", "qr", a.sparsity()).solve(a, v, True), ca.inv(a)),
        *(a @ strict, strict.T @ v, ca.tanh(wide @ x), a[:2, 1:], v[[2, 0]], changed, computed),
        *(v[index], a[index, :], a[:, index], a[index, index], ca.diagcat(a, v), ca.diag(a)),
        *(ca.repmat(v, 2, 3), ca.repsum(a, 1, 3), ca.vertsplit(a)[1], ca.kron(a, v), ca.cumsum(v)),
        *(ca.norm_1(v), ca.norm_2(v), ca.norm_inf(v), ca.norm_fro(a), ca.mmin(v), ca.mmax(-strict)),
        *(ca.logsumexp(v), ca.bilin(a, v, v), ca.rank1(a, p[1], v, v), ca.dot(a, a), ca.trace(a)),
        ca.einstein(ca.vec(a), v, [3, 3], [3], [3], [-1, -2], [-2], [-1]),
        *(ca.find(v > 0.2) * v, ca.low(ca.DM([0, 0.3, 0.6, 1]), v) * v, ca.stop_diff(v, 1) * v),
        ca.gradient(ca.sumsqr(v[[2, 0, 0]] ** 2) + v[index] ** 2, x),
    ]
    assert {"dot_general", "lu"} <= primitive_names(assert_same(x, p, rows, points=2))
    # CasADi cannot evaluate the first, and its derivative of the second has the wrong sign.
    for f, value in ((ca.det(a), 20), (ca.solve(ca.MX.eye(3) - strict, v)[2], 4)):
        assert_allclose(
            jp.from_casadi({"x": x, "f": f}).problem.objective(np.ones(12), None), value
        )


def test_calls_maps_and_switches():
    x, p, s, u = ca.MX.sym("x", 6), ca.MX.sym("p"), ca.SX.sym("s", 2), ca.SX.sym("u")
    step = ca.Function("step", [s, u], [s + u * ca.sin(s[::-1]), s[0] * u])
    grid = ca.reshape(x, 2, 3)
    rows = [
        *step.map(3)(grid, p),
        *step.map(3, "thread", 2)(grid, x[:3].T),
        *step.map(3, [False, True], [False, True])(grid, p),
        *step.mapaccum(6)(x[:2], x.T),
        *step.fold(6)(x[:2], x.T),
        ca.if_else(x[0] > 0.5, ca.sqrt(x[0] - 0.5) * x, -x, True),
        ca.conditional(ca.floor(3 * p), [x**2, ca.exp(x)], 3 * x, True),
    ]
    assert_same(x, p, rows)


def test_interpolants():
    random, x, p = np.random.default_rng(0), ca.MX.sym("x", 2), ca.MX.sym("p", 5)
    axes = [[0.2, 0.3, 0.45, 0.6, 0.8], [0, 0.1, 0.4, 0.5, 0.7, 1.0]]
    linear, smooth = [], []
    for kind, rows in (("linear", linear), ("bspline", smooth)):
        rows.append(ca.interpolant("one", kind, axes[:1], random.normal(size=5))(x[0]))
        rows.append(ca.interpolant("two", kind, axes, random.normal(size=60))(x))
        rows.append(ca.interpolant("given", kind, axes[:1])(x[1], p))
    linear.append(
        ca.interpolant("grid", "linear", [5], random.normal(size=5))(x[0], ca.cumsum(p) / 3)
    )
    knots = [[-0.1, 0, 0.3, 0.5, 0.6, 0.7, 1, 1.1]]
    smooth += [ca.bspline(x[0], c, knots, [2], 1) for c in (ca.DM(random.normal(size=5)), p)]
    # CasADi has no derivatives in a table's own data.
    for rows in (linear, smooth):
        values = ca.vertcat(*rows)
        theirs = ca.Function("f", [x, p], [values, ca.jacobian(values, x)])
        ineq = jp.from_casadi({"x": x, "p": p, "g": values}, lbg=0).problem.ineq
        ours = jax.jit(lambda x, p, ineq=ineq: (ineq(x, p).values, jax.jacrev(ineq)(x, p).values))
        for point in random.random((12, 7)):
            for found, wanted in zip(
                ours(point[:2], point[2:]), theirs(point[:2], point[2:]), strict=True
            ):
                assert_allclose(found, wanted.full().reshape(found.shape), atol=1e-9)
    z, table = ca.SX.sym("z"), ca.interpolant("one", "bspline", axes[1:], random.normal(size=6))
    assert_same(z, ca.SX(0, 1), [z * table(z**2)])


def rollout(kind, steps, lag=False):
    u, p = kind.sym("u", steps), kind.sym("p", 2)
    states = [p, p]
    for k in range(steps):
        s, old = states[-1], states[-1 - lag]
        states.append(
            s
            + (0.1 + 1e-3 * k)
            * ca.vertcat(s[1], u[k] - old[0] - 0.3 * s[0] ** 3 - p[0] * ca.sin(s[1]))
        )
    return u, p, ca.horzcat(*states[2:])


@pytest.mark.parametrize("lag", [False, True])
@pytest.mark.slow_for("True")
def test_unrolled_stages_become_a_scan(lag):
    u, p, path = rollout(ca.SX, 40, lag)
    short = assert_same(u, p, [path[1, :], ca.sumsqr(path)], points=1)
    u, p, path = rollout(ca.SX, 400, lag)
    long = jax.make_jaxpr(jp.from_casadi({"x": u, "p": p, "f": ca.sumsqr(path)}).problem.objective)
    assert "scan" in primitive_names(short)
    assert len(list(equations(long(np.zeros(400), np.zeros(2))))) < 400


@pytest.mark.slow
def test_a_deep_model_gives_ipopts_answer_on_both_back_ends():
    u, p, path = rollout(ca.MX, 30)
    nlp = {"x": u, "p": p, "f": ca.sumsqr(path) + 0.1 * ca.sumsqr(u), "g": path[1, :].T}
    call = {"p": [0.9, 0.1], "lbx": -1, "ubx": 1, "lbg": -0.5}
    wanted, model = ca.nlpsol("s", "ipopt", nlp, QUIET)(**call), jp.from_casadi(nlp, **call)
    for backend in ("native", "arrays"):
        found = jp.solve(model.problem, model.x0, model.args, backend=backend)
        assert_allclose(found.x, wanted["x"].full().ravel(), atol=1e-6)
        assert_allclose(-model.duals(found), wanted["lam_g"].full().ravel(), atol=1e-5)


def test_nlpsol_has_ipopts_outputs_and_signs(compilations):
    x, p = ca.MX.sym("x", 4), ca.MX.sym("p", 2)
    rows = ca.vertcat(x[0] ** 2 + x[1], x[2] - x[3] * p[1], x[3] + x[0], ca.sum1(x))
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p[0]) + ca.exp(x[1] * p[1]), "g": rows}
    ours, theirs = nlpsol("s", "ipopt", nlp, QUIET), ca.nlpsol("s", "ipopt", nlp, QUIET)
    box = {"lbx": [-5, -5, 0.4, -ca.inf], "ubx": [0.5, 5, 0.4, 5], "lbg": [-1, -2, 3, -ca.inf]}
    counts = []
    for top, shift in ((1, 2), (0.7, 3), (-1, 2), (0.5, ca.DM([[2, 3]]))):
        call = box | {"x0": 1, "p": ca.vertcat(shift, 0.5 + 0 * shift), "ubg": [top, 9, 3, ca.inf]}
        found, wanted = ours(**call), theirs(**call)
        counts.append(len(compilations))
        assert ours.stats()["success"] and ours.stats()["return_status"] == "Solve_Succeeded"
        for name, value in wanted.items():
            assert_allclose(found[name].full(), value.full(), atol=1e-6, err_msg=name)
    assert counts[0] == counts[1] < counts[2]
    assert (ours.name_in(), ours.size_out("lam_p")) == (theirs.name_in(), (2, 1))
    ours(0, [2, 0.5], box["lbx"], box["ubx"], [-9, -2, 8, -ca.inf], [1, 9, 8, ca.inf], 0, 0)
    assert ours.stats()["return_status"] == "Infeasible_Problem_Detected"
    with pytest.raises(RuntimeError, match=r"Ill-posed.*lbx\[0\]"):
        ours(lbx=1, ubx=0)


def test_nlpsol_maps_options_and_keeps_double_precision():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, "g": ca.sumsqr(x)}
    with pytest.warns(UserWarning, match="ignores these options: linear_solver, nonsense") as seen:
        limited = nlpsol(
            "s", nlp, {"ipopt": {"max_iter": 2, "linear_solver": "ma57"}, "nonsense": 1}
        )
    assert len(seen) == 1
    with jax.enable_x64(False):
        limited(ubg=1)
        assert limited.stats()["return_status"] == "Maximum_Iterations_Exceeded"
        cold = (solver := nlpsol("s", nlp, {"ipopt.warm_start_init_point": "yes"}))(ubg=1)
        assert abs(float(cold["g"]) - 1) < 1e-9
    steps = solver.stats()["iter_count"]
    solver(ubg=1.001, x0=cold["x"], lam_g0=cold["lam_g"])
    assert solver.stats()["iter_count"] < steps / 2
    with pytest.raises(ValueError, match="max_iter cannot be 'many'"):
        nlpsol("s", nlp, {"ipopt.max_iter": "many"})


def test_an_opti_keeps_names_limits_and_values(tmp_path):
    opti = ca.Opti()
    path, unused, room, goal = (
        opti.variable(2, 3),
        opti.variable(),
        opti.parameter(),
        opti.parameter(2),
    )
    opti.minimize(ca.sumsqr(path - ca.repmat(goal, 1, 3)))
    opti.subject_to(wall := opti.bounded(-room, path[0, :], room))
    opti.subject_to(start := path[1, 0] == 2 * room)
    opti.set_value(room, 1), opti.set_value(goal, [3, 5]), opti.set_initial(path[1, 2], 7)
    names = {
        "variables": {"path": path, "unused": unused},
        "parameters": {"room": room, "goal": goal},
    }
    model = jp.from_casadi(opti, **names, constraints={"wall": wall, "start": start})
    assert model.x0["path[1,2]"] == 7 and model.args["room"] == 1
    grid = {"room": [1.0, 4.0], "goal[1]": [5.0, 6.0]}
    jp.sweep(model.problem, model.x0, model.args, grid=grid, sensitivities=True).save(
        tmp_path / "s.npz"
    )
    study = jp.load(tmp_path / "s.npz")
    columns = study.columns(constraints=True)
    assert_allclose(study.solution.x["path"][1], [[1, 1, 1], [2, 6, 6]], atol=1e-7)
    assert_allclose(columns["d(path[1,2])/d(goal[1])"], 1, atol=1e-7)
    assert_allclose(columns["multiplier.ineq.wall[2].upper"], [4, 4, 0, 0], atol=1e-6)
    assert_allclose(model.duals(study.solution)["start"], [-6, -8, 6, 4], atol=1e-6)
    assert_allclose(study.solution.lane(0).shifted("start").x["path"][0], [2, 5, 5], atol=1e-7)
    opti.set_domain(path, "integer")
    with pytest.raises(ValueError, match="integer"):
        jp.from_casadi(opti)


def test_symbols_keep_their_own_names():
    x = ca.vertcat(ca.SX.sym("u", 2), ca.SX.sym("T_1"), ca.SX.sym("k"), ca.SX.sym("k"))
    model = jp.from_casadi({"x": x, "p": ca.SX.sym("mass"), "f": ca.sumsqr(x)}, x0=range(5), p=2)
    assert model.x0.names.labels == ("u[0]", "u[1]", "T_1", "k[0]", "k[1]")
    assert model.args == {"mass": 2} and list(model.x0.replace({"k": 9})) == [0, 1, 2, 9, 9]
    with pytest.raises(ValueError, match="differ in 'mas'"):
        jp.solve(model.problem, model.x0, model.args | {"mas": 1.0})


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.slow_for("SX")
def test_programmes_are_recognised(kind):
    x, p = kind.sym("x", 40), kind.sym("p", 40)
    states = [p[0]]
    for k in range(40):
        states.append(ca.cos(p[k]) * states[-1] + x[k] / p[1])
    rows = ca.vertcat(*states, ca.DM(np.random.default_rng(0).normal(size=(20, 40))) @ x)
    for cost, method in (
        (ca.dot(ca.sin(p), x), "linear programme"),
        (ca.sumsqr(rows), "quadratic programme"),
    ):
        model = jp.from_casadi({"x": x, "p": p, "f": cost, "g": rows}, p=1, lbg=-1, ubg=p[2])
        assert jp.explain(jp.solve, model.problem, model.x0, model.args)[0].method == method


def test_a_minimum_at_the_tip_of_a_norm_in_single_precision():
    x = ca.MX.sym("x", 2)
    model = jp.from_casadi(
        {"x": x, "f": 3 * ca.norm_2(x - 1) + ca.norm_2(x) + ca.norm_2(x - [0, 2])}
    )
    found = jp.solve(model.problem, jnp.array([3, 4], jnp.float32), model.args)
    assert found.success and found.x.dtype == np.float32
    assert_allclose(found.x, 1, atol=1e-3)


def test_what_cannot_be_translated_is_named():
    x, z = ca.MX.sym("x"), ca.MX.sym("z")

    class Box(ca.Callback):
        def eval(self, given):
            return given

    (box := Box()).construct("black_box")
    flow = ca.integrator("flow", "cvodes", {"x": x, "ode": -x})
    root = ca.rootfinder("root", "newton", {"x": z, "p": x, "g": z**3 - x})
    for cost, words in (
        (flow(x0=x)["xf"], "`flow`.*an integrator.*simpleRK"),
        (box(x), "`black_box`.*callback.*on_host"),
        (root(1, x), "`root`.*root finder"),
        (x * z, "neither `x` nor `p`: z"),
    ):
        with pytest.raises(ValueError, match=words):
            jp.from_casadi({"x": x, "f": cost})
    with pytest.raises(ValueError, match="no limits"):
        jp.from_casadi({"x": x, "g": x})
    steps = ca.integrator("flow", "rk", {"x": x, "ode": -x}, {"simplify": True})
    model = jp.from_casadi({"x": x, "f": steps(x0=x)["xf"]})
    assert_allclose(model.problem.objective(np.ones(1), None), np.exp(-1), 1e-6)
