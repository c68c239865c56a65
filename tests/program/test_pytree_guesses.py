"""The guesses of a lifted solve have the structure of their stages."""

import numpy as np
from numpy.testing import assert_allclose

import newtonx as nx


def test_a_guess_is_a_pytree():
    p = nx.Program()
    x = p.input("x")
    y = p.implicit("y", lambda y, x: (y["a"] ** 2 - x, y["b"] - 1j), x, guess={"a": np.ones(2), "b": 0j})
    z = p.repeat("z", lambda z: {"u": 2 * z["u"], "w": 1j * z["w"]}, {"u": x, "w": 1j}, steps=2)
    p.output(lambda z, y: z["u"] - 16 * y["b"].imag, z, y)
    first = nx.solve(p, 3.0, lifted=True, guess={"y": {"a": [1, 2], "b": 1j}, "z": {"u": 1, "w": 1}})
    assert_allclose(first.values["y"]["a"], [2, 2])
    assert len(nx.solve(p, first.x, lifted=True, guess=first.values).history) <= 2
