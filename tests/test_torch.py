"""The layer against a projection's closed form, which PyTorch differentiates itself."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpen as jp

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The .grad attribute")

BALL = jp.Problem(
    lambda x, a: jnp.sum((x - a["point"]) ** 2), lambda x, a: a["radius"] ** 2 - x @ x
)
AXES = {"point": 0, "radius": None}
LAYER = jp.torch.Layer(BALL, torch.zeros(2), in_axes=AXES)


def ours(point, radius):
    return LAYER({"point": point, "radius": radius}).x


def true(point, radius):
    return point * torch.clamp(radius / point.norm(dim=-1, keepdim=True), max=1)


def inputs(dtype=torch.float64):
    point = torch.tensor([[3, 0.2, -1], [4, 0.1, 2]], dtype=dtype).T
    return point.requires_grad_(), torch.tensor(1.5, dtype=dtype, requires_grad=True)


def agree(use, tol=1e-6):
    torch.testing.assert_close(use(ours), use(true), atol=tol, rtol=tol)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_the_precision_follows_the_tensors(dtype, tol):
    def use(solve):
        x = solve(*(given := inputs(dtype)))
        return x, torch.autograd.grad(x.sum(), given)

    with jax.enable_x64(dtype == torch.float32):
        agree(use, tol)


def test_every_kind_of_derivative():
    point, radius = (tensor.detach() for tensor in inputs())

    def twice(solve):
        (slope,) = torch.autograd.grad(
            solve(point, r := inputs()[1]).square().sum(), r, create_graph=True
        )
        return torch.autograd.grad(slope, r)

    agree(twice)
    agree(lambda solve: torch.func.jvp(lambda r: solve(point, r), (radius,), (radius,)))
    agree(lambda solve: torch.func.jacrev(solve, 1)(point, radius))
    agree(lambda solve: torch.vmap(solve, (None, 0))(point, radius * torch.tensor([1, 2])))


@pytest.mark.slow
def test_compiled_code_and_writes_in_place():
    def use(solve):
        x = torch.compile(lambda p, r: solve(1 * p, r), backend="aot_eager")(*(given := inputs()))
        return torch.autograd.grad(x.sum(), given)

    agree(use)
    agree(lambda solve: torch.autograd.grad(solve(*(given := inputs())).mul_(-3).sum(), given))
    point, radius = inputs()
    loss = ours(moved := 1 * point, radius).sum()
    moved.mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


def test_statuses_warm_starts_and_mistakes():
    point = inputs()[0].detach()
    cold = LAYER(args := {"point": point, "radius": np.array(1.5)})
    warm = copy.deepcopy(LAYER)(args, warm_start=cold)
    assert cold.success.all() and (warm.stats.iterations < cold.stats.iterations).all()
    assert "3 success" in cold.message and cold.lane(0).x.shape == (2,)
    with pytest.raises(jp.SolveError, match="max_steps"):
        jp.torch.Layer(BALL, [0, 0], in_axes=None, max_steps=1, throw=True)(
            args | {"point": point[0]}
        )
    with pytest.raises(TypeError, match="float32 or float64"):
        LAYER(args | {"point": point.half()})
    with pytest.raises(TypeError, match="tolerance"):
        jp.torch.Layer(BALL, [0, 0], tolerance=1)
