"""Two processes joined by `jax.distributed` on loopback agree with one.

Run as a script, this file is one of the two.
"""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.multihost_utils import process_allgather

import jaxopt_nl as nl

STEEPNESS = np.linspace(1.0, 100.0, 12)


def member(steepness, target):
    def valley(x):
        return steepness * (x[1] - x[0] ** 2) ** 2 + (target - x[0]) ** 2 + 0.1 * x[1] ** 2

    return nl.minimize(valley, jnp.zeros(2)).x


def answers(batched):
    def total(target):
        return jnp.sum(x := batched(STEEPNESS, target)), x

    return jax.jit(jax.grad(total, has_aux=True))(1.5)


def be_a_host(address, rank, path):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    slope, x = answers(nl.batch(member, (0, None)))
    assert jax.device_count() == 4 and not x.is_fully_addressable
    streamed = nl.batch(member, (0, None), chunk_size=4)(STEEPNESS[:11], 1.5)
    ragged = nl.batch(jnp.square)(STEEPNESS[:5])
    x, ragged = process_allgather((x, ragged), tiled=True)
    np.savez(path, slope=slope, x=x, streamed=streamed, ragged=ragged)
    jax.distributed.shutdown()


@pytest.mark.thorough
def test_two_processes_agree_with_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    paths = [tmp_path / f"host{rank}.npz" for rank in range(2)]
    hosts = [
        subprocess.Popen([sys.executable, __file__, address, str(rank), path], env=environment)
        for rank, path in enumerate(paths)
    ]
    try:
        slope, x = answers(jax.vmap(member, (0, None)))
        assert [host.wait(timeout=300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for found in map(np.load, paths):
        np.testing.assert_allclose(found["x"], x, rtol=1e-7)
        np.testing.assert_allclose(found["slope"], slope, rtol=1e-7)
        np.testing.assert_allclose(found["streamed"], x[:11], rtol=1e-7)
        np.testing.assert_array_equal(found["ragged"], STEEPNESS[:5] ** 2)


if __name__ == "__main__":
    be_a_host(sys.argv[1], int(sys.argv[2]), sys.argv[3])
