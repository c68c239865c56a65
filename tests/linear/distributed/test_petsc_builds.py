"""Versions and builds of PETSc that `make test-mpi` does not install, as mocks."""

import sys
import warnings
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest

import newtonx as nx
from newtonx._support import ranks
from newtonx.linear import PETSc
from newtonx.linear.distributed.petsc import _options


@pytest.fixture
def api(monkeypatch):
    api, mpi = MagicMock(ScalarType=np.float64), MagicMock()
    mpi.COMM_WORLD.Dup.return_value = SimpleNamespace(rank=5, size=8)
    api.COMM_WORLD.tompi4py.return_value.Dup.return_value = SimpleNamespace(rank=0, size=1)
    monkeypatch.setitem(sys.modules, "petsc4py", SimpleNamespace(PETSc=api))
    monkeypatch.setitem(sys.modules, "mpi4py", SimpleNamespace(MPI=mpi))
    monkeypatch.setattr(ranks, "_jobs", [])
    monkeypatch.setattr(ranks, "petsc", ranks.petsc.__wrapped__)
    return api


def options_of(version, read):
    """The class `Options` of a petsc4py, after PETSc has read these names."""

    class Options:
        def __init__(self, prefix=""):
            self.prefix, self.setValue, self.delValue = prefix, MagicMock(), MagicMock()

    if version >= 23:
        Options.used = lambda table, name: (table.prefix if version >= 26 else "") + name in read
    return Options


@pytest.mark.parametrize(("version", "complaints"), [(21, 0), (23, 1), (26, 1)])
def test_only_an_unused_option_is_reported(api, version, complaints):
    api.Options = options_of(version, {"own_ksp_type"})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with _options("own_", "-ksp_type cg -pc_typ lu"):
            pass
    assert [str(each.message) for each in caught] == ["PETSc made no use of -pc_typ. Check the spelling."] * complaints


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_build_for_other_numbers_is_refused(api, scalar):
    api.ScalarType = scalar
    with pytest.raises(
        nx.MissingExtraError, match=f"real double precision, but this one was built for {scalar.__name__}"
    ):
        PETSc()


def test_the_ranks_are_those_of_petscs_communicator(api):
    PETSc()
    assert ranks.rank_and_size() == (0, 1)
