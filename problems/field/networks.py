"""Transmission networks for `power_flow.py`: synthetic ones of any size, and real ones from files.

README.md in this folder gives the layout of a file.
"""

import os
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay, KDTree

FOLDER_VARIABLE = "NEWTONX_NETWORKS"

# The proportions of the European network case9241pegase, roughly.
LINES_PER_BUS = 1.4
GENERATORS_PER_BUS = 0.16
BUSES_PER_HUB = 150
LINES_AT_A_HUB = (10, 36)

MAX_LINE_ANGLE = 0.03  # radians across one circuit, which keeps the network far from voltage collapse


class Network(NamedTuple):
    """A network in per-unit values, under MATPOWER's names. Buses are numbered from 0."""

    rows: np.ndarray  # with `columns` and `admittance`, the entries of the bus admittance matrix
    columns: np.ndarray
    admittance: np.ndarray
    power: np.ndarray  # generation less load at each bus, complex
    V0: np.ndarray  # the starting voltages, which hold the set points too
    ref: np.ndarray  # the buses whose voltage is given
    pv: np.ndarray  # those whose real power and voltage magnitude are given
    pq: np.ndarray  # those whose real and reactive power are given

    def admittance_matrix(self):
        return sp.csr_matrix((self.admittance, (self.rows, self.columns)), shape=(len(self.V0),) * 2)


def synthetic_network(buses, seed=0):
    """Return a random network with a flat start.

    A sparse planar graph joins buses that are scattered over a square. A few of them are hubs, with a line to each of
    their nearest buses, and a backbone of low impedance joins the hubs. Generators roughly supply the loads near them.
    """
    if buses < 4:
        raise ValueError(f"A synthetic network needs at least 4 buses, not {buses}.")
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, np.sqrt(buses), (buses, 2))  # so neighbours are about 1 apart
    hubs = max(buses // BUSES_PER_HUB, 1)  # the hubs come first, then the other generators, then the loads
    generators = max(round(GENERATORS_PER_BUS * buses), 2)

    local = np.vstack([_planar_lines(places, rng), _spokes(places, hubs, rng)])
    backbone = _triangulation(places[:hubs])
    reactance = np.concatenate([0.003 + 0.012 * _lengths(places, local), 2e-4 * (2 + _lengths(places, backbone))])
    a, b = np.vstack([local, backbone]).T

    load = rng.gamma(2, 0.12, buses) * (1 + 1j * rng.uniform(0.1, 0.45, buses))
    distances = sp.csr_matrix((reactance, (a, b)), shape=(buses, buses))
    nearest = csgraph.dijkstra(distances, False, np.arange(generators), return_predecessors=True, min_only=True)[2]
    dispatch = np.bincount(nearest, load.real, buses) * rng.uniform(0.5, 1.5, buses)
    dispatch *= 1.004 * load.real.sum() / dispatch.sum()  # the margin covers most of the losses

    # A line that the DC approximation finds overloaded gets parallel circuits.
    angles = np.r_[0, spsolve(_bus_matrix(a, b, 1 / reactance)[1:, 1:], (dispatch - load.real)[1:])]
    circuits = 1 + np.abs(angles[a] - angles[b]) // MAX_LINE_ANGLE
    series = circuits / (reactance * (rng.uniform(0.08, 0.25, len(reactance)) + 1j))
    Y = _bus_matrix(a, b, series, shunt=0.5j * circuits * reactance)

    V0 = np.ones(buses, complex)
    V0[:generators] = rng.uniform(1.01, 1.03, generators)
    V0[:hubs] = 1.03
    ref, pv, pq = np.split(np.arange(buses), [1, generators])
    order = np.lexsort((places[:, 0], places[:, 1] // 10))  # real networks number their buses by region
    number = np.argsort(order)
    Y = sp.coo_array(Y[order][:, order].sorted_indices())
    kinds = (np.sort(number[kind]) for kind in (ref, pv, pq))
    return Network(Y.row, Y.col, Y.data, (dispatch - load)[order], V0[order], *kinds)


def _bus_matrix(a, b, series, shunt=0):
    """Return the admittance matrix of lines from buses `a` to buses `b`, which have `shunt` at each end."""
    own = series + shunt
    return sp.csr_array((np.r_[own, own, -series, -series], (np.r_[a, b, a, b], np.r_[a, b, b, a])))


def _lengths(places, lines):
    return np.linalg.norm(places[lines[:, 0]] - places[lines[:, 1]], axis=1)


def _triangulation(places):
    """Return the edges of the Delaunay triangulation, each once and with its lower end first."""
    if len(places) < 4:
        return np.transpose(np.triu_indices(len(places), 1))
    triangles = np.sort(Delaunay(places).simplices)
    return np.unique(triangles[:, [0, 1, 0, 2, 1, 2]].reshape(-1, 2), axis=0)


def _planar_lines(places, rng):
    """Return the shortest spanning tree and some other edges of the triangulation, preferring short ones."""
    edges = _triangulation(places)
    lengths = _lengths(places, edges)
    tree = csgraph.minimum_spanning_tree(sp.csr_matrix((lengths, edges.T), shape=(len(places),) * 2))
    in_tree = np.asarray((tree + tree.T)[edges[:, 0], edges[:, 1]]).ravel() > 0
    priority = np.where(in_tree, 0, lengths * rng.uniform(0.001, 1, len(edges)))
    return edges[np.argsort(priority, kind="stable")[: int(LINES_PER_BUS * len(places))]]


def _spokes(places, hubs, rng):
    """Return a line from each hub to each of its nearest buses."""
    nearest = KDTree(places).query(places[:hubs], min(LINES_AT_A_HUB[1] + 1, len(places) // 2))[1][:, 1:]
    hub, rank = np.nonzero(np.arange(nearest.shape[1]) < rng.integers(*LINES_AT_A_HUB, (hubs, 1), endpoint=True))
    return np.column_stack([hub, nearest[hub, rank]])


def named_folder(folder=None):
    """Return the folder of real networks that the argument or else the environment names, or None."""
    folder = folder or os.environ.get(FOLDER_VARIABLE)
    return Path(folder).expanduser() if folder else None


def find_network(name, folder=None):
    """Return the path of NAME.npz in the folder of real networks."""
    folder = named_folder(folder)
    if folder is None:
        raise ValueError(f"Name the folder that holds {name}, by the option `folder` or by {FOLDER_VARIABLE}.")
    if not folder.is_dir():
        raise ValueError(f"There is no folder {folder}.")
    files = {path.stem: path for path in sorted(folder.iterdir()) if path.suffix.lower() == ".npz"}
    name = name[:-4] if name.lower().endswith(".npz") else name
    if name not in files:
        raise ValueError(f"{folder} has no {name}.npz. Its networks are: {', '.join(files) or 'none'}.")
    return files[name]


def read_network(path):
    """Read and check an .npz file. A fault raises a ValueError that names the file and the array."""
    try:
        return _checked(_read_arrays(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _read_arrays(path):
    if not Path(path).is_file():
        raise ValueError("there is no such file.")
    if not zipfile.is_zipfile(path):
        raise ValueError("this is not a whole .npz archive. Write it with numpy.savez, and copy it as a binary file.")
    arrays, name = {}, "its index"
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            for name in set(Network._fields) & set(archive):
                arrays[name] = np.asarray(archive[name])
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(f"{name} cannot be read ({error}).") from error
    if missing := [name for name in Network._fields if name not in arrays]:
        raise ValueError(f"it lacks {', '.join(missing)}. A network needs {', '.join(Network._fields)}.")
    return arrays


def _vector(name, array):
    """Return an array as a vector of finite numbers. MATLAB's rows and columns, and scalars, are vectors too."""
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold numbers, not {array.dtype.name}.")
    if sum(length > 1 for length in array.shape) > 1:
        raise ValueError(f"{name} must be a vector, but has shape {array.shape}.")
    array = array.ravel()
    if (bad := np.flatnonzero(~np.isfinite(array))).size:
        raise ValueError(f"{name}[{bad[0]}] is {array[bad[0]]}.")
    return array


def _bus_numbers(name, array, buses):
    if (bad := np.flatnonzero((array != np.round(array.real)) | (array.real < 0) | (array.real >= buses))).size:
        raise ValueError(f"{name}[{bad[0]}] is {array[bad[0]]}, but the buses of V0 are numbered 0 to {buses - 1}.")
    return array.real.astype(int)


def _checked(arrays):
    vectors = {name: _vector(name, arrays[name]) for name in Network._fields}
    for name, other in (("rows", "admittance"), ("columns", "admittance"), ("power", "V0")):
        if len(vectors[name]) != len(vectors[other]):
            raise ValueError(f"{name} has {len(vectors[name])} entries, but {other} has {len(vectors[other])}.")
    buses = len(vectors["V0"])
    network = Network(
        **{name: vectors[name].astype(complex) for name in ("admittance", "power", "V0")},
        **{name: _bus_numbers(name, vectors[name], buses) for name in ("rows", "columns", "ref", "pv", "pq")},
    )
    listings = np.bincount(np.r_[network.ref, network.pv, network.pq], minlength=buses)
    if (bad := np.flatnonzero(listings != 1)).size:
        raise ValueError(f"bus {bad[0]} is listed {listings[bad[0]]} times in ref, pv and pq. It must be listed once.")
    if len(network.ref) == buses:
        raise ValueError("pv and pq are empty, so there is nothing to solve.")
    if (bad := np.flatnonzero(network.V0 == 0)).size:
        raise ValueError(f"V0[{bad[0]}] is 0. A flat start is 1 at each bus.")
    links = network.admittance_matrix() != 0
    if (one_way := (links > links.T).tocoo()).nnz:
        i, j = one_way.row[0], one_way.col[0]
        raise ValueError(f"admittance has an entry at ({i}, {j}) but none at ({j}, {i}). Store both triangles.")
    island = csgraph.connected_components(links, directed=False)[1]
    if (bad := np.flatnonzero(~np.isin(island, island[network.ref]))).size:
        raise ValueError(f"no line leads from bus {bad[0]} to a bus in ref. Each island needs a reference bus.")
    return network
