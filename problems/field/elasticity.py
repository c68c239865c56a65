"""A neo-Hookean unit cube on linear tetrahedra, with one face held and the opposite one pulled and twisted.

    W(F) = (F : F - 3) / 2 - ln J + lame (ln J)^2 / 2,    F = I + grad u,    J = det F

The equations are the gradient of the total energy by the displacements u of the nodes that are not on those faces.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np


def cube_mesh(n):
    """The nodes and tetrahedra of n^3 cells. Inner nodes are moved at random, so that no two elements are alike."""
    nodes = np.indices((n + 1,) * 3).reshape(3, -1).T
    strides = (n + 1) ** np.array([2, 1, 0])
    origins = nodes[(nodes < n).all(axis=1)] @ strides
    # Kuhn's triangulation: one tetrahedron for each path along three edges to the opposite corner of a cell.
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    shifts = np.random.default_rng(0).uniform(-1, 1, nodes.shape) * ((nodes > 0) & (nodes < n))
    return (nodes + 0.1 * shifts) / n, np.vstack([origins[:, None] + path for path in paths])


class Elasticity:
    def __init__(self, n=25, stretch=0.2, twist=0.5, lame=1.5):
        self.lame = lame
        self.nodes, self.elements = cube_mesh(n)
        edges = self.nodes[self.elements[:, 1:]] - self.nodes[self.elements[:, :1]]
        self.volumes = np.abs(np.linalg.det(edges)) / 6
        gradients = np.linalg.inv(edges).transpose(0, 2, 1)
        self.shape_gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)

        along, across = self.nodes[:, 0], (self.nodes[:, 1] - 0.5) + 1j * (self.nodes[:, 2] - 0.5)
        turned = across * (np.exp(1j * twist * along) - 1)
        self.imposed = np.column_stack([stretch * along, turned.real, turned.imag]).ravel()
        self.free = np.flatnonzero(np.repeat((along > 0) & (along < 1), 3))
        self.start = self.imposed[self.free]

    def element_displacements(self, x):
        return jnp.asarray(self.imposed).at[self.free].set(x).reshape(-1, 3)[self.elements]

    def element_energy(self, displacements, shape_gradients, volume):
        deformation = jnp.eye(3) + displacements.T @ shape_gradients
        log_j = jnp.log(jnp.linalg.det(deformation))
        return volume * ((jnp.sum(deformation * deformation) - 3) / 2 - log_j + self.lame / 2 * log_j**2)

    def energy(self, x):
        return jax.vmap(self.element_energy)(self.element_displacements(x), self.shape_gradients, self.volumes).sum()

    def residual(self, x):
        return jax.grad(self.energy)(x)


def build(n=25, stretch=0.2, twist=0.5, lame=1.5):
    """n^3 cells of six tetrahedra. The twist is in radians, and `lame` in units of the shear modulus."""
    model = Elasticity(n, stretch, twist, lame)
    return model.residual, model.start
