"""Pyomo's expressions against its own values and derivatives, and the plug-in."""

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.core.expr import MaxExpression, MinExpression, differentiate

import jaxpen as jp
import jaxpen.pyomo

FUNCTIONS = "sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh".split()  # noqa: SIM905


def random_model(seed):
    """Every operation that an `.nl` file from Pyomo can hold, on random operands."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=dict(enumerate(random.uniform(0.2, 0.8, 4))))
    m.p = pyo.Param(initialize=0.4, mutable=True)
    m.shared = pyo.Expression(expr=m.x[0] * m.x[1] / 2 + m.x[2] / 3)
    pool, m.rows = [*m.x.values(), m.shared, m.p * m.x[3]], pyo.ConstraintList()

    def pick():
        return pool[random.integers(len(pool))]

    rows = [getattr(pyo, name)(pick() + int(name == "acosh")) * pick() for name in FUNCTIONS]
    rows += [pick() ** pick(), 2 ** pick(), pick() ** -2 - pick() / (1 + pick()), abs(0.5 - pick())]
    rows += [pyo.floor(7 * pick()) * pick(), pyo.ceil(7 * pick()) - pick() ** 2.5]
    for test in (
        m.x[0] <= 0.5,
        m.x[1] > m.x[2],
        m.x[0] == m.x[1],
        pyo.inequality(0.3, m.x[3], 0.6),
    ):
        rows.append(pyo.Expr_if(test, pick() ** 2, -pyo.log(pick())))
    for row in rows:
        m.rows.add(row >= 0)
    m.cost = pyo.Objective(expr=sum(pick() * pick() for _ in range(5)))
    return m


def assert_has_pyomos_values(m, model):
    """By names, so that the order of an `.nl` file does not matter."""
    ineq = model.problem.ineq(model.x0, model.args)
    slopes = jax.jit(jax.jacrev(lambda x: model.problem.ineq(x, model.args).values))(model.x0)
    assert_allclose(model.problem.objective(model.x0, model.args), pyo.value(m.cost))
    for row in m.rows.values():
        assert_allclose(ineq[row.name], pyo.value(row.body), atol=1e-12, err_msg=row.name)
        for x in m.x.values():
            values = []
            for move in (1e-6, -2e-6, 1e-6):
                x.value += move
                values.append(pyo.value(row.body))
            found = slopes[x.name][ineq.names.places(row.name)]
            assert_allclose(found, (values[0] - values[1]) / 2e-6, atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow_for("0")
def test_values_and_derivatives_directly_and_through_a_file(seed, tmp_path):
    m = random_model(seed)
    m.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    assert_has_pyomos_values(m, jp.read_nl(tmp_path / "m.nl"))
    m.rows.add(MaxExpression([m.x[0], m.x[1], 0.5]) * MinExpression([m.x[2], m.x[3]]) >= 0)
    model = jp.from_pyomo(m)
    assert_has_pyomos_values(m, model)
    slope = jax.grad(model.problem.objective, 1)(model.x0, model.args)["p"]
    assert_allclose(slope, differentiate(m.cost.expr, wrt=m.p))


def market():
    """Each good's best amount is `price / (2 cost)`, until they share too little room."""
    m = pyo.ConcreteModel()
    m.goods = pyo.Set(initialize=["tea", "rice"])
    m.price = pyo.Param(m.goods, initialize={"tea": 8.0, "rice": 4.0}, mutable=True)
    m.room, m.most = (pyo.Param(initialize=value, mutable=True) for value in (4.0, 9.0))
    m.make = pyo.Var(m.goods, bounds=(0, m.most))
    m.cost = pyo.Var(initialize=1.0)
    m.cost.fix()
    m.store = pyo.Constraint(expr=(1, sum(m.make.values()), m.room))
    profit = sum(m.price[g] * m.make[g] - m.cost * m.make[g] ** 2 for g in m.goods)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


@pytest.mark.slow
def test_parameters_stay_symbols_under_their_names():
    model = jp.from_pyomo(market())
    assert set(model.args) == {"price", "room", "most", "cost"} and model.sense == -1
    table = {"price[tea]": [8.0, 2.0, 8.0, 8.0], "most": [9, 9, 1, 9], "room": [4, 4, 4, 0.5]}
    study = jp.sweep(model.problem, model.x0, model.args, table=table)
    assert_allclose(study.columns()["make[tea]"][:3], [3, 1, 1], atol=1e-6)
    assert_allclose(model.duals(study.solution)["store"][:3], [2, 0, 0], atol=1e-6)
    assert study.solution.lane(3).conflicts() == ["store.lower", "store.upper"]
    slopes = jax.grad(lambda args: -jp.solve(model.problem, model.x0, args).objective)(model.args)
    assert_allclose([*slopes["price"], slopes["room"], slopes["cost"]], [3, 1, 2, -10], atol=1e-6)
    assert jp.solve(model.problem, model.x0, model.args, solver="ivpf").success


def test_the_plug_in_loads_duals_and_does_not_compile_again(compilations):
    m, solver = market(), pyo.SolverFactory("jaxpen")
    m.dual, m.rc, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))
    with jax.enable_x64(False):
        pyo.assert_optimal_termination(solver.solve(m, options={"tol": 1e-9}))
        assert_allclose([m.make["tea"].value, m.dual[m.store]], [3, 2], atol=1e-8)
        count, m.most = len(compilations), 1.5
        pyo.assert_optimal_termination(pyo.SolverFactory("jaxpen").solve(m))
        assert_allclose([m.rc[m.make["tea"]], m.ipopt_zU_out[m.make["rice"]]], [5, 1], atol=1e-7)
        found = SolverFactory("jaxpen").solve(m, load_solutions=False)
        assert_allclose(found.incumbent_objective, 13.5)
        m.room = 0.5
        assert solver.solve(m).solver.termination_condition == "infeasible"
        found = SolverFactory("jaxpen").solve(
            m, load_solutions=False, raise_exception_on_nonoptimal_result=False
        )
    assert found.termination_condition == TerminationCondition.locallyInfeasible
    assert "store.upper" in found.solver_log and len(compilations) == count
    assert jaxpen.pyomo.__all__ == []


def test_deep_expressions_and_blocks():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block([10, 2])
    for block in m.unit.values():
        block.flow = pyo.Var(["a", "b"], [1, 2, 3], initialize=0.5)
    total = sum(v for block in m.unit.values() for v in block.flow.values())
    for _ in range(5000):
        total = pyo.cos(total)
    m.cost = pyo.Objective(expr=total)
    model = jp.from_pyomo(m)
    assert model.x0["unit.flow"].shape == (2, 2, 3) and "unit[10].flow[b,3]" in model.x0
    assert_allclose(model.problem.objective(model.x0, {}), 0.7390851332151607)


def test_what_cannot_be_solved_is_named():
    def changed(name, component):
        m = market()
        m.add_component(name, component(m))
        return m

    whole, outside = market(), changed("box", lambda m: pyo.ExternalFunction(abs))
    whole.make["tea"].domain = pyo.Integers
    outside.limit = pyo.Constraint(expr=outside.box(outside.make["tea"]) <= 1)
    for m, words in (
        (whole, r"integer.*make\[tea\].*relax_integers"),
        (outside, "`limit`.*`box`"),
        (changed("other", lambda m: pyo.Objective(expr=0)), "several active objectives"),
        (changed("one_of", lambda m: pyo.SOSConstraint(var=m.make, sos=1)), "`one_of`.*SOS"),
        (pyo.AbstractModel(), "create_instance"),
    ):
        with pytest.raises(ValueError, match=words):
            jp.from_pyomo(m)
    assert len(jp.from_pyomo(whole, relax_integers=True).x0) == 2
