"""The model whose output, from the command line of each release, is stored beside it."""

import newtonx as nx


def build():
    p = nx.Program()
    x, y, load = p.input("x"), p.input("y", 2), p.parameter("load", 0.5)
    p.output(lambda x, load: x**2 + load - 1, x, load)
    p.output(lambda x, y: y - x, x, y)
    return p, {"x": 2.0, "y": [0.0, 0.0]}
