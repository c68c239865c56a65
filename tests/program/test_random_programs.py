import numpy as np
import pytest
from numpy.testing import assert_allclose

from newtonx.linear import CGS, GMRES, ILUT, Auto, BiCGSTAB, BlockSubstitution, DenseLU, SparseLU
from tests.program.random_programs import Twins

SOLVERS = [Auto(), BlockSubstitution(), DenseLU()]
SOLVERS += [SparseLU(ordering) for ordering in ("colamd", "minimum-degree", "natural", "column-count")]
SOLVERS += [CGS(rtol=1e-12), BiCGSTAB(ILUT(), 1e-12), GMRES(rtol=1e-12, system="reduced")]
SOLVERS += [BlockSubstitution(GMRES(rtol=1e-12)), BlockSubstitution(SparseLU())]


def flat(x):
    return np.concatenate([np.ravel(part) for part in (x.values() if isinstance(x, dict) else [x])])


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("seed", range(12))
def test_everything_agrees_with_dense_ad(seed, rng, monkeypatch):
    if seed % 2:  # stage by stage, as a large program runs
        monkeypatch.setattr("newtonx.program.fused._MOST_STAGES", 0)
    twins = Twins(seed)
    n, k = sum(variable.size for variable in twins.inputs), rng.normal(size=2)
    x, values, residual, jacobian = twins.dense(rng.normal(size=n), k)
    twins.program.linearize(dict.fromkeys(x, 0.0))  # nothing may be kept from the first point
    lin = twins.program.linearize(x, parameters={"k": k})

    assert_allclose(lin.residual, residual, atol=1e-13)
    assert lin.values.keys() == values.keys()
    for name, value in values.items():
        assert lin.values[name].shape == value.shape
        assert_allclose(lin.values[name], value, atol=1e-13)
    assert_allclose(lin.jacobian(), jacobian, atol=1e-12)

    extended = lin.extended_jacobian.toarray()
    s = len(extended) - n
    assert_allclose(
        extended[s:, :n] - extended[s:, n:] @ np.linalg.solve(extended[:s, n:], extended[:s, :n]), jacobian, atol=1e-12
    )

    block = rng.normal(size=(n, 2))
    assert_allclose(lin.jvp(block), jacobian @ block, atol=1e-12)
    assert_allclose(lin.vjp(block), block.T @ jacobian, atol=1e-12)
    for solver in SOLVERS:
        step = lin.newton_step(solver)
        assert_allclose(flat(step.dx), np.linalg.solve(jacobian, -residual), rtol=1e-9, atol=1e-11)
        assert step.relative_residual < 1e-12
        assert not any("fell back" in note for note in step.notes)
        transposed = lin.newton_step(solver, rhs=block, transpose=True)
        assert_allclose(transposed.dx, np.linalg.solve(jacobian.T, block), rtol=1e-9, atol=1e-11)
