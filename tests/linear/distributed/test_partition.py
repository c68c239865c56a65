"""What needs no PETSc: how rows are shared out, and what is said when it is absent."""

import sys

import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import newtonx as nx
from newtonx._support import ranks
from newtonx.linear import PETSc
from newtonx.linear.distributed.partition import Partition, max_product_diagonal, structural_diagonal
from problems import dynamical_system, periodic_orbit, rank_one


@pytest.mark.slow_except("<lambda>0", "<lambda>1")
@pytest.mark.parametrize(
    "build", [lambda: dynamical_system.build(6, 7), lambda: rank_one.build(9), periodic_orbit.build]
)
def test_the_ranks_together_hold_the_matrix_with_a_full_diagonal(build, monkeypatch):
    program, x0 = build()
    monkeypatch.setattr(ranks, "rank_and_size", lambda: (0, 3))
    lin = program.linearize(x0)
    layout, size = lin._matrix.layout, lin._matrix.layout.shape[0]
    diagonal = max_product_diagonal(lin._matrix) if build is periodic_orbit.build else structural_diagonal(layout)
    for count in (3, 11):
        partitions = [Partition(layout, diagonal, rank, count) for rank in range(count)]
        parts = [
            partition.own_rows(program.linearize(x0)._matrix.values) for partition in partitions[: 3 * (count == 3)]
        ]
        whole, order = lin.extended_jacobian, partitions[0]
        parts += [partition.own_rows(lin._matrix.values) for partition in partitions[len(parts) :]]
        joined = sp.vstack([sp.csr_array(part[::-1], shape=(len(part[0]) - 1, size)) for part in parts], "csr")
        assert_allclose(joined.toarray(), whole[order.rows][:, order.columns].toarray(), atol=1e-15)
        joined.data[:] = 1
        assert joined.diagonal().all()


def test_without_the_extra_the_message_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setattr(ranks, "petsc", ranks.petsc.__wrapped__)
    with pytest.raises(nx.MissingExtraError, match="pip install mpi4py petsc petsc4py"):
        PETSc()


@pytest.mark.parametrize("options", ["ksp_type cg", "-ksp_type cg gmres", {"ksp_type": "cg"}, "-a 'b"])
def test_malformed_options_are_refused(options):
    with pytest.raises(nx.InputError, match="options must be text"):
        PETSc(options)
