"""Prints estimates on meshes of several sizes, or as one of two processes."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_disable_most_optimizations", True)  # As in the other tests.
jax.config.update("jax_num_cpu_devices", 8 if len(sys.argv) == 1 else 1)
if len(sys.argv) > 1:
    jax.distributed.initialize(f"127.0.0.1:{sys.argv[1]}", 2, int(sys.argv[2]))

import glrjax as glr  # noqa: E402


def loss(theta, z):
    return theta * jnp.exp(z)


def arrivals(rate, key):
    def wait(state):
        key, own = jax.random.split(state[2])
        return state[0] + jax.random.exponential(own) / rate, state[1] + 1, key

    return jax.lax.while_loop(lambda state: state[0] < 1, wait, (0.0, 0, key))[1]


def estimates(mesh):
    options, key = {"n_samples": 10_000, "mesh": mesh}, jax.random.key(0)
    found = [
        glr.expectation(arrivals, **options).estimate_grad(2.0, key),
        glr.cvar(loss, glr.Normal(), level=0.9, sampler=glr.MonteCarlo(), **options).estimate(
            1.0, key
        ),
        glr.quantile(loss, glr.Normal(), level=0.2, **options)(-1.0, key),
    ]
    return [float(np.asarray(leaf)) for leaf in jax.tree.leaves(found)]


if len(sys.argv) > 1:
    print(json.dumps(estimates(jax.make_mesh((2,), ("samples",)))))
else:
    meshes = [jax.make_mesh(shape, ("a", "b")[: len(shape)]) for shape in [(2, 4)]]
    print(json.dumps([estimates(mesh) for mesh in [None, *meshes]]))
