"""Cut a derivative into operations with constant matrices, and parts whose matrices vary with the point."""

import math
from collections import defaultdict

from newtonx.derivatives.local.axes import operand_axes
from newtonx.derivatives.local.constant_maps import Bounds, has_constant_matrix
from newtonx.derivatives.local.tangents import TangentGraph, tangents
from newtonx.tracing.splitting.graph import Node


def cut(graph: TangentGraph, bounds: Bounds) -> tuple[list[Node], list[list[Node]]]:
    """Return the constant operations, and those of each part.

    A part is a connected set of operations that keep the elements apart, or a single one that varies and mixes them.
    """
    from scipy.cluster.hierarchy import DisjointSet  # slow to import, and most problems never come here

    nodes = graph.nodes
    producers = {node: [value.node for value in tangents(node) if value.node] for node in nodes}
    readers = defaultdict(list)
    for node in nodes:
        for producer in producers[node]:
            readers[producer].append(node)
    local = {node for node in nodes if operand_axes(node)}
    # A contraction within each element is cheaper to run than to store.
    varying = {node for node in local if _is_contraction(node)}
    varying |= {node for node in nodes if not has_constant_matrix(node, bounds)}

    def reached(order: list[Node], neighbours: dict[Node, list[Node]]) -> set[Node]:
        """Return the local operations that vary, or that a path of local ones joins to such in this direction."""
        found = varying & local
        for node in order:
            if node in local and not found.isdisjoint(neighbours[node]):
                found.add(node)
        return found

    after, before = reached(nodes, producers), reached(nodes[::-1], readers)
    constant = set(nodes) - local - varying
    # Work on the way into a gather or out of a scatter joins that matrix, which spares the Jacobian a factor.
    for node in reversed(nodes):
        if node not in after and node in local and not constant.isdisjoint(readers[node]):
            constant.add(node)
    scattered = {node for node in constant if node.name.startswith("scatter")}
    for node in nodes:
        can_join = node not in before and node not in varying and node.name != "gather"
        if can_join and not scattered.isdisjoint(producers[node]):
            scattered.add(node)
    constant |= scattered

    groups = DisjointSet(node for node in nodes if node not in constant)
    for node in nodes:
        for producer in producers[node]:
            if {node, producer} <= local and constant.isdisjoint((node, producer)):
                groups.merge(node, producer)
    parts = [sorted(group, key=lambda node: node.number) for group in groups.subsets() if not varying.isdisjoint(group)]
    in_parts = {node for part in parts for node in part}
    return [node for node in nodes if node not in in_parts], parts


def _is_contraction(node: Node) -> bool:
    axes = node.equation.params["dimension_numbers"][0][0] if node.name == "dot_general" else ()
    return math.prod(node.inputs[0].aval.shape[axis] for axis in axes) > 1
