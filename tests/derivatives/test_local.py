"""Local differentiation against dense AD, and against the patterns that detection of the whole finds."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import newtonx as nx
from newtonx._support.naming import Segment
from newtonx.derivatives import blocks
from newtonx.derivatives.blocks import BlockRequest, prepare_blocks
from newtonx.derivatives.curvature import WeightedHessian
from newtonx.derivatives.local import LocalBlock, find_chain
from newtonx.tracing import DetectionAbandonedError, DetectionBudget, double_precision, trace_function

NODES, EDGES = 40, 90
SOURCE, TARGET = np.random.default_rng(0).integers(NODES, size=(2, EDGES))


@pytest.fixture
def always_local(monkeypatch):
    monkeypatch.setattr(blocks, "_LEAST_GAIN", -np.inf)


def traced_at(f, x):
    return trace_function(f, [jax.ShapeDtypeStruct(x.shape, np.float64)], "f")


def block_of(f, x, **options):
    with double_precision():
        return prepare_blocks(traced_at(f, x), {0: BlockRequest(Segment("x", x.shape))}, **options)[0]


def dense(f, x):
    with double_precision():
        return np.asarray(jax.jit(jax.jacfwd(f))(x)).reshape(-1, x.size)


def assert_matches_dense_ad(f, x):
    """Check both forms of the entries directly, since the checks around them would turn to a colouring."""
    traced, expected = traced_at(f, x), dense(f, x)
    chain = find_chain(traced, 0, False, None)
    whole = nx.sparsity(f, x)
    assert_array_equal(chain.pattern.indptr, whole.indptr)
    assert_array_equal(chain.pattern.indices, whole.indices)
    local = LocalBlock(traced, chain, lambda: nx.compress(whole, "columns"))
    with double_precision():
        in_xla = jax.jit(lambda x: local.entries(local.arrays, traced.constants, [x], -1.0))(x)
        for entries in (local.at([x]), -np.asarray(in_xla)):
            found = type(whole)((entries, whole.indices, whole.indptr), whole.shape).toarray()
            assert_allclose(found, expected, atol=1e-13 * np.abs(expected).max())
    return local


def random_program(rng):
    """Return rounds of a gather, some operations on each element, and a scatter, with a step on the nodes between."""
    fields, corners = int(rng.integers(1, 4)), int(rng.integers(1, 4))
    shape = (EDGES, corners, fields)
    weights, matrices = (rng.normal(size=own) * (rng.random(own) < 0.7) for own in (shape, (EDGES, corners, corners)))
    mask, order = rng.random(shape) < 0.6, rng.integers(corners, size=corners)
    on_elements = [
        lambda u: jnp.sin(u) * weights,
        lambda u: u / (2 + u[:, ::-1] ** 2),
        lambda u: jnp.einsum("eab,ebf->eaf", matrices, u),
        lambda u: jax.vmap(lambda v: v @ jnp.tanh(v.T @ v))(u),
        lambda u: jnp.where(mask, u, jnp.cos(u.sum(1, keepdims=True))),
        lambda u: jnp.where(u > 0, jnp.sqrt(u), -u),
        lambda u: (jnp.exp(1j * u) * jnp.conj(u[:, :1] + 1j * weights) / (3 + 1j * u)).imag,
        lambda u: jnp.abs(jax.lax.complex(u, 1 + u[:, order] ** 2)),
        lambda u: u.at[:, 0].set(u[:, -1] ** 2),
        lambda u: jnp.cumsum(u, 1) * jnp.concatenate([u[..., 1:], u[..., :1]], 2),
        lambda u: jnp.sort(u, 1) - 2 * u.max(2, keepdims=True),
        lambda u: jnp.tanh(u.reshape(EDGES, -1).T).T.reshape(shape) - u,
        lambda u: jnp.stack([u[:, a] * u[:, a - 1] for a in range(corners)], 1),
        lambda u: jnp.pad(u, ((0, 0), (1, 0), (0, 0)))[:, :-1] + 0.5 * u,
    ]
    fixed = rng.permutation(NODES)[:7]
    on_nodes = [
        lambda y, x: y,
        lambda y, x: jnp.tanh(y) * x,
        lambda y, x: (y - x**3).at[fixed].set(0.0),
        lambda y, x: jnp.roll(y, 1, 0) * jnp.exp(x[0, 0]),
        lambda y, x: y.at[fixed].set(x[fixed] - 1) / 3,
        lambda y, x: ((2 + 1j) * y + 1j * x).real,
    ]
    rounds = []
    for _ in range(rng.integers(1, 3)):
        cells = rng.integers(NODES, size=(EDGES, corners))
        targets = [cells, rng.integers(NODES + 2, size=cells.shape)][rng.integers(2)]
        rounds.append((cells, rng.choice(on_elements, rng.integers(1, 4)), targets, rng.choice(on_nodes)))

    def f(x):
        y = x
        for cells, operations, targets, finish in rounds:
            u = y[cells]
            for operation in operations:
                u = operation(u)
            y = finish(jnp.zeros_like(x).at[targets].add(u, mode="drop"), x)
        return y

    return f, rng.normal(size=(NODES, fields))


@pytest.mark.slow_except("0", "3")
@pytest.mark.parametrize("seed", range(40))
def test_random_programs(seed):
    assert_matches_dense_ad(*random_program(np.random.default_rng(seed)))


CELLS, CASES = np.c_[SOURCE, TARGET, SOURCE[::-1]], TARGET % 3
ON_EDGES = {
    "table": lambda x: jnp.interp(x[SOURCE], np.linspace(-3, 3, 9), np.arange(9.0) ** 2),
    "real times complex": lambda x: jnp.abs(jnp.einsum("ea,ea->e", np.exp(1j * CELLS), x[CELLS])),
    "shared matrix": lambda x: jnp.tanh(x[CELLS] @ np.arange(-7, 8).reshape(3, 5)).sum(1),
    "own index": lambda x: jnp.take_along_axis(x[CELLS] ** 2, CASES[:, None], 1)[:, 0],
    "own branch": lambda x: jax.vmap(lambda k, u: jax.lax.switch(k, [jnp.sin, jnp.exp, jnp.cos], u))(CASES, x[SOURCE]),
    "elements last": lambda x: (jnp.cos(x[CELLS.T]) * x[SOURCE]).sum(0),
    "windows": lambda x: jax.vmap(lambda i: jnp.prod(jax.lax.dynamic_slice(x, (i,), (3,))))(SOURCE % 30),
    "clipped and filled": lambda x: x.at[SOURCE + 3].get(mode="clip") * x.at[SOURCE + 3].get(mode="fill", fill_value=2),
    "maximum": lambda x: jax.ops.segment_max(jnp.sin(x[SOURCE]), TARGET, NODES)[TARGET],
    "repeated updates": lambda x: x.at[TARGET].set(jnp.sin(x[SOURCE]))[SOURCE],
    "convolution": lambda x: jnp.convolve(x[SOURCE] ** 2, np.arange(1.0, 4), "same"),
    "shared unknown": lambda x: jax.lax.stop_gradient(x[SOURCE]) * x[TARGET] / jnp.linalg.norm(x[:2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_EDGES)
def test_other_ways_to_write_an_element(name, rng):
    assert_matches_dense_ad(lambda x: jax.ops.segment_sum(ON_EDGES[name](x), TARGET, NODES), rng.normal(size=NODES))


def mesh_energy(n, element=None):
    """Return the energy of a cube of tetrahedra with one face held, and the number of its unknowns."""
    nodes = np.arange((n + 1) ** 3).reshape(n + 1, n + 1, n + 1)
    corners = []
    for order in itertools.permutations(np.eye(3, dtype=int)):
        walk = np.cumsum([(0, 0, 0), *order], 0)
        corners.append([nodes[i : i + n, j : j + n, k : k + n].ravel() for i, j, k in walk])
    cells = np.concatenate(corners, axis=1).T
    points, held = np.argwhere(nodes >= 0), (n + 1) ** 2
    slopes = np.linalg.inv(points[cells[:, 1:]] - points[cells[:, :1]])

    def neo_hookean(stretch):
        return jnp.sum(stretch**2) / 2 - jnp.log(jnp.linalg.det(stretch))

    def energy(x):
        u = jnp.concatenate([jnp.zeros((held, 3)), x.reshape(-1, 3)])[cells]
        return jnp.sum(jax.vmap(element or neo_hookean)(jnp.eye(3) + slopes @ (u[:, 1:] - u[:, :1])))

    return energy, 3 * (nodes.size - held)


@pytest.mark.slow
def test_a_tetrahedral_mesh_takes_a_pass_for_each_input_of_an_element(rng):
    energy, size = mesh_energy(3)
    assert assert_matches_dense_ad(jax.grad(energy), 0.05 * rng.normal(size=size)).passes == 12


@pytest.mark.slow
@pytest.mark.parametrize(
    "element",
    [
        lambda stretch: jnp.sum(jnp.linalg.inv(stretch) ** 2),
        lambda stretch: jnp.sum(jnp.linalg.eigvalsh(stretch.T @ stretch + jnp.diag(jnp.arange(3.0))) ** 1.5),
        lambda stretch: jax.nn.logsumexp(stretch) * jnp.diag(stretch) @ jnp.tile(stretch[0, :1], 3),
        lambda stretch: jnp.linalg.norm(jnp.cross(stretch[0], stretch[1])) * jax.nn.relu(stretch).var(),
    ],
)
def test_an_element_may_call_on_linear_algebra(element, rng):
    energy, size = mesh_energy(3, element)
    assert assert_matches_dense_ad(jax.grad(energy), 0.05 * rng.normal(size=size)).passes == 12


@pytest.mark.slow
def test_an_element_may_loop_over_its_quadrature_points(rng):
    points = rng.random((3, 2))

    def element(u):
        total, parts = jax.lax.scan(lambda total, point: (jnp.sin(total + point @ u), total * u[0]), 0.5, points)
        return total + parts @ points[:, 0]

    f = jax.grad(lambda x: jnp.sum(jax.vmap(element)(x[np.c_[SOURCE, TARGET]])))
    assert assert_matches_dense_ad(f, rng.normal(size=NODES)).passes == 2


@pytest.mark.slow
@pytest.mark.usefixtures("always_local")
def test_gradients_flow_through_a_root(rng):
    load = rng.normal(size=NODES)

    def supply(load):
        return jax.ops.segment_sum(jnp.tanh(load[SOURCE]), TARGET, NODES)

    p = nx.Program()
    p.output(lambda y, load: diffusion(y) - supply(load), p.input("y", NODES), p.parameter("load", load))
    root = nx.implicit_function(p, np.zeros(NODES))
    with double_precision():
        y, found = np.asarray(root({"load": load})), jax.grad(lambda load: root({"load": load}).sum())(load)
    assert_allclose(found, np.linalg.solve(dense(diffusion, y), dense(supply, load)).sum(0), atol=1e-10)


def test_a_hessian_is_local_and_exactly_symmetric(rng):
    energy, size = mesh_energy(3, lambda stretch: jnp.sum(jnp.exp(stretch @ stretch.T)))
    x = 0.05 * rng.normal(size=size)
    with double_precision():
        weighted = WeightedHessian(traced_at(energy, x), {0: Segment("x", x.shape)})
        hessian = weighted.pattern.matrix(weighted(np.full(1, 2.0), x)[0]).toarray()
    assert weighted._kernel.blocks[0].is_local
    assert weighted._kernel._replacement is None
    assert_allclose(hessian, 2 * dense(jax.grad(energy), x), atol=1e-11)
    assert_array_equal(hessian, hessian.T)


def power_flow(x):
    admittance = np.exp(1j * np.arange(EDGES))
    voltage = jnp.ones(NODES).at[3:].set(x[NODES - 1 :]) * jnp.exp(1j * jnp.append(0, x[: NODES - 1]))
    power = voltage * jnp.conj(jax.ops.segment_sum(admittance * voltage[SOURCE], TARGET, NODES))
    return jnp.concatenate([power[1:].real, power[3:].imag])


def test_power_flow_takes_four_passes(rng):
    assert assert_matches_dense_ad(power_flow, rng.normal(size=2 * NODES - 4)).passes == 4


def diffusion(x, source=SOURCE, target=TARGET):
    flux = jnp.sinh(x[source] - x[target]) * (2 + jnp.cos(x[source]))
    return (x**3 + x).at[source].add(flux).at[target].add(-flux)


def test_a_hub_costs_nothing_extra_and_needs_no_detection_of_the_whole(monkeypatch, rng):
    monkeypatch.setattr(blocks, "find_dependence", None)
    ends = np.hstack([rng.integers(2000, size=(2, 8000)), [np.zeros(1000, int), np.arange(1, 1001)]])
    assert block_of(lambda x: diffusion(x, *ends), np.zeros(2000)).seeded.passes == 2


@pytest.mark.slow_except("asarray")
@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR, np.asarray])
def test_a_constant_matrix_needs_no_passes_of_its_own(kind, rng):
    matrix = rng.normal(size=(NODES, NODES)) * (rng.random((NODES, NODES)) < 0.1)
    with double_precision():
        matrix = matrix if kind is np.asarray else kind.fromdense(matrix)
    local = assert_matches_dense_ad(lambda x: (matrix @ jnp.exp(matrix @ x))[SOURCE], rng.normal(size=NODES))
    assert local.passes == 1


def test_entries_that_cancel_are_kept(rng):
    assert assert_matches_dense_ad(lambda x: x[SOURCE] - x[SOURCE] + x[TARGET], rng.normal(size=NODES)).passes == 0


@pytest.mark.slow
def test_colouring_is_kept_where_it_is_cheaper_or_asked_for():
    order = np.random.default_rng(0).permutation(5000)
    assert not block_of(lambda x: jnp.sin(x[order]), np.zeros(5000)).is_local
    ends = np.random.default_rng(0).integers(200, size=(2, 2000))
    for method, passes in (("auto", "2 forward (local)"), ("columns", "forward (columns)")):
        p = nx.Program()
        p.output(lambda x: diffusion(x, *ends), p.input("x", 200), method=method)
        assert passes in p.summary()


@pytest.mark.slow
@pytest.mark.usefixtures("always_local")
def test_a_repeated_stage(rng):
    def step(z):
        return z - 0.02 * diffusion(jnp.asarray(z))

    p, x = nx.Program(), 0.3 * rng.normal(size=NODES)
    p.output(lambda z: z, p.repeat("z", step, p.input("x", NODES), steps=2))
    assert_allclose(p.linearize(x).jacobian(), dense(lambda x: step(step(x)), x), atol=1e-13)
    assert "(local)" in p.summary()


@pytest.mark.slow
@pytest.mark.usefixtures("always_local")
def test_an_implicit_stage(rng):
    p = nx.Program()
    y = p.implicit("y", lambda y, x: diffusion(y) - x, p.input("x", NODES), guess=np.zeros(NODES))
    p.output(lambda y: y, y)
    linearization = p.linearize(rng.normal(size=NODES))
    expected = np.linalg.inv(dense(diffusion, np.asarray(linearization.residual)))
    assert_allclose(linearization.jacobian(), expected, atol=1e-10)
    assert "(local)" in p.summary()


@pytest.mark.usefixtures("always_local")
def test_an_entry_that_is_not_finite_is_left_to_the_colouring():
    def masked(x):
        return jnp.where(x > 0, jax.ops.segment_sum(jnp.sqrt(x[SOURCE]), SOURCE, NODES), x)

    x = np.linspace(-1, 1, NODES)
    assert block_of(masked, x).is_local
    assert_allclose(nx.sparse_jacobian(masked, x)(x).toarray(), dense(masked, x))
    with pytest.raises(nx.NonFiniteError, match="non-finite derivative"):
        nx.sparse_jacobian(lambda x: jnp.sqrt(x[SOURCE]), x)(0 * x)


@pytest.mark.slow
@pytest.mark.usefixtures("always_local")
def test_wrong_entries_are_noticed_and_replaced(monkeypatch, rng):
    at, x = LocalBlock.at, rng.normal(size=NODES)
    monkeypatch.setattr(LocalBlock, "at", lambda *arguments: 1.01 * at(*arguments))
    assert_allclose(nx.sparse_jacobian(diffusion, x)(x).toarray(), dense(diffusion, x), atol=1e-12)


@pytest.mark.usefixtures("always_local")
def test_an_index_out_of_range_is_still_warned_of():
    with pytest.warns(nx.NewtonxWarning, match="out of range"):
        assert block_of(lambda x: jnp.sin(x[SOURCE + 1]), np.zeros(NODES)).is_local


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, weights: (jnp.cos(x) * weights,))


@pytest.mark.parametrize(
    "operation",
    [reverse_only, jnp.fft.irfft, lambda u: jax.lax.fori_loop(0, 3, lambda _, v: jnp.sin(jnp.roll(v, 1)), u)],
)
def test_other_operations_are_left_to_the_colouring(operation):
    assert find_chain(traced_at(lambda x: operation(x[SOURCE]), np.zeros(NODES)), 0, False, None) is None


def test_the_work_is_charged_to_a_budget():
    budget = DetectionBudget(1e12)
    block_of(diffusion, np.zeros(NODES), budget=budget)
    with pytest.raises(DetectionAbandonedError):
        block_of(diffusion, np.zeros(NODES), budget=DetectionBudget((1e12 - budget.work) / 2))


def test_a_product_that_fills_in_is_given_up():
    order = np.random.default_rng(0).permutation(50_000)
    with pytest.raises(DetectionAbandonedError):
        block_of(lambda x: x[order] ** 2 * jnp.sum(jnp.sin(x)), np.zeros(50_000), budget=DetectionBudget(1e10))
