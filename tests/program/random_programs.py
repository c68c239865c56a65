"""Random programs of all stage kinds, each beside the same function written as plain dense JAX."""

import jax
import jax.numpy as jnp
import numpy as np

import newtonx as nx

KINDS = ["explicit", "implicit", "repeat", "implicit repeat", "sum"]


def mixer(rng, shape, argument_shapes):
    """A small, smooth, sparse function of its arguments."""
    size = int(np.prod(shape))
    reads = [rng.integers(int(np.prod(other)), size=(2, size)) for other in argument_shapes]
    weights = rng.uniform(-0.3, 0.3, (len(reads), size))

    def mix(*arguments):
        flat = [argument.reshape(-1) for argument in arguments]
        terms = [w * jnp.sin(a[i]) * jnp.cos(a[j]) for w, a, (i, j) in zip(weights, flat, reads, strict=True)]
        return (sum(terms, jnp.zeros(size)) / max(len(terms), 1)).reshape(shape)

    return mix


def dense_root(residual, guess, *arguments):
    def solve(function, y):
        def newton(_, y):
            return y - jnp.linalg.solve(jax.jacfwd(function)(y), function(y))

        return jax.lax.fori_loop(0, 12, newton, y)

    def flat(y):
        return residual(y.reshape(guess.shape), *arguments).reshape(-1)

    def tangent_solve(linear, b):
        return jnp.linalg.solve(jax.jacfwd(linear)(b), b)

    return jax.lax.custom_root(flat, guess.reshape(-1), solve, tangent_solve).reshape(guess.shape)


class Twins:
    def __init__(self, seed, is_objective=False):
        self.rng = rng = np.random.default_rng(seed)
        self.shape, self.steps = [(), (5,), (3, 6), (20,)][seed % 4], int(rng.integers(1, 6))
        self.program = p = nx.Program()
        self.inputs = [p.input("x", self.shape)] + ([p.input("u", (self.steps, 2))] if seed % 3 == 0 else [])
        self.variables = [*self.inputs, p.parameter("k", [0.5, 1.5])]
        self.rules, self.outputs, self.main = [], [], self.inputs[0]
        for index, kind in enumerate([KINDS[seed % 5], *rng.choice(KINDS, 2)]):
            self.add_stage(f"y{index}", kind)
        if is_objective:
            arguments = [self.main, *self.some_variables()]
            mix = mixer(rng, (7,), [argument.shape for argument in arguments])
            self.outputs.append((lambda *a: jnp.sum(jnp.cos(a[0])) + jnp.sum(mix(*a) ** 2), arguments))
            p.output(self.outputs[0][0], *arguments)
        for variable in [] if is_objective else [self.main, *self.inputs[1:]]:
            arguments = [variable, *self.some_variables()]
            mix = mixer(rng, variable.shape, [argument.shape for argument in arguments])
            self.outputs.append((lambda *a, mix=mix: a[0] + mix(*a), arguments))
            p.output(self.outputs[-1][0], *arguments)

    def some_variables(self):
        return [variable for variable in self.variables if self.rng.random() < 0.35]

    def add_stage(self, name, kind):
        p, main, shared = self.program, self.main, self.some_variables()
        rows = [v for v in self.variables if "repeat" in kind and v.shape[:1] == (self.steps,)]
        states = [self.shape] * (2 if "implicit" in kind else 1)
        mix = mixer(self.rng, self.shape, states + [v.shape[1:] for v in rows] + [v.shape for v in shared])

        def function(*a):
            if kind == "sum":
                return mix(*a).sum()
            return a[0] + a[0] ** 3 / 20 - a[1] + mix(*a) if "implicit" in kind else a[0] + mix(*a)

        def once(state, *others):
            return dense_root(function, state, state, *others) if "implicit" in kind else function(state, *others)

        def rule(values):
            state, others = values[main.name], [values[v.name] for v in shared]
            if "repeat" not in kind:
                return {name: once(state, *others)}
            per_step = [values[v.name] for v in rows]
            last, every = jax.lax.scan(lambda z, row: (once(z, *row, *others),) * 2, state, per_step, self.steps)
            return {name: last, f"{name}.trajectory": every}

        if "repeat" in kind:
            new = p.repeat(name, function, main, *shared, steps=self.steps, per_step=rows, implicit="implicit" in kind)
            self.variables.append(new.trajectory)
        elif kind == "implicit":
            new = p.implicit(name, function, main, *shared, guess=main)
        else:
            new = p.explicit(name, function, main, *shared)
        self.rules.append(rule)
        self.variables.append(new)
        self.main = main if kind == "sum" else new

    def split(self, flat):
        parts = jnp.split(flat, [self.inputs[0].size])
        return {variable.name: part.reshape(variable.shape) for variable, part in zip(self.inputs, parts, strict=False)}

    def function(self, flat, k):
        values = self.split(flat) | {"k": k}
        for rule in self.rules:
            values |= rule(values)
        parts = [f(*(values[v.name] for v in arguments)).reshape(-1) for f, arguments in self.outputs]
        return jnp.concatenate(parts), (values, jnp.concatenate(parts))

    def dense(self, flat, k):
        """The inputs by name, all values, F and J."""
        with jax.enable_x64(True):
            derivative = jax.jit(jax.jacfwd(self.function, has_aux=True))
            jacobian, (values, residual) = jax.tree.map(np.asarray, derivative(flat, k))
        return {variable.name: values[variable.name] for variable in self.inputs}, values, residual, jacobian
