"""The unknowns as named arrays, for a screen, for JSON and for .npz files."""

import zipfile
from typing import IO, Any

import numpy as np

from newtonx.program.unknowns import Unknowns

MAX_IN_JSON = 1000  # a matter of taste: the most unknowns that are shown there


def named_arrays(unknowns: Unknowns, x: Any) -> dict[str, np.ndarray]:
    """Return the inputs, or the leaves of a pytree, by name. Complex ones stay complex."""
    arrays = {variable.name: np.asarray(part) for variable, part in unknowns.by_variable(x).items()}
    leaves = unknowns.tree.leaves if unknowns.tree else []
    return arrays | {leaf.name: np.asarray(leaf.build([arrays[leaf.name]])) for leaf in leaves if leaf.is_complex}


def as_json(x: dict[str, np.ndarray]) -> Any:
    """Return one array as nested lists, and several by name. A complex one has the keys "real" and "imag"."""
    lists = {
        name: {"real": array.real.tolist(), "imag": array.imag.tolist()} if np.iscomplexobj(array) else array.tolist()
        for name, array in x.items()
    }
    return lists if len(lists) > 1 else next(iter(lists.values()))


def save_by_name(file: IO[bytes], arrays: dict[str, np.ndarray]) -> None:
    """Write an .npz archive. `numpy.savez` would take an input called "file" or "allow_pickle" for its own argument."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
