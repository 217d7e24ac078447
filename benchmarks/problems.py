"""The benchmark models, each written as a user would write it.

The functions of the first two take `xp=np`, so that FilterPy runs on plain NumPy.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import kalmanjax as kj

RUNS, STEPS = 1024, 200
DRIFT = np.array([[1 / 3, 1 / 2], [1 / 2, 1]])


@dataclasses.dataclass(frozen=True)
class Problem:
    name: str
    f: Callable
    h: Callable
    Q: np.ndarray
    R: np.ndarray
    m0: np.ndarray
    P0: np.ndarray
    make_inputs: Callable = lambda steps: None

    def model(self, dtype=np.float64):
        prior = kj.Gaussian(self.m0.astype(dtype), self.P0)
        return kj.Model(prior, self.f, self.Q, self.h, self.R)

    def data(self, runs=RUNS, steps=STEPS):
        """Measurements of shape (runs, steps, m), and the inputs that all runs share."""
        inputs = self.make_inputs(steps)
        key = jax.random.key(0)
        return kj.simulate(
            self.model(), steps, key=key, inputs=inputs, runs=runs
        ).measurements, inputs


def turn():
    def f(state, u, xp=jnp):
        x, vx, y, vy, rate = state
        sin, cos = xp.sin(rate), xp.cos(rate)
        along, across = sin / rate, (1 - cos) / rate
        return xp.array(
            [
                x + along * vx - across * vy,
                cos * vx - sin * vy,
                y + across * vx + along * vy,
                sin * vx + cos * vy,
                rate,
            ]
        )

    def h(x, u, xp=jnp):
        return xp.array([xp.sqrt(x[0] ** 2 + x[2] ** 2), xp.arctan2(x[2], x[0])])

    return Problem(
        "turn, 5 states",
        f,
        h,
        Q=block_diag(0.1 * DRIFT, 0.1 * DRIFT, 1e-6),
        R=np.diag([100, 1e-5]),
        m0=np.array([2e4, 30, 2e4, 30, -0.03]),
        P0=np.diag([100, 10, 100, 10, 1e-4]),
    )


def ranges():
    F = np.kron([[1.0, 1], [0, 1]], np.eye(2))
    sensors = np.array([[0.0, 0], [1000, 0], [0, 1000]])

    def f(x, u, xp=jnp):
        return xp.asarray(F, x.dtype) @ x

    def h(x, u, xp=jnp):
        return xp.sqrt(((x[None, :2] - xp.asarray(sensors, x.dtype)) ** 2).sum(1))

    return Problem(
        "ranges, 4 states",
        f,
        h,
        Q=0.1 * np.kron(DRIFT, np.eye(2)),
        R=100 * np.eye(3),
        m0=np.array([500.0, 500, 10, 10]),
        P0=np.diag([100.0, 100, 10, 10]),
    )


def pseudoranges():
    """Position, clock bias, their rates and a zenith delay, seen by twelve moving satellites."""
    F = block_diag(np.kron([[1.0, 1], [0, 1]], np.eye(4)), 0.999)

    def h(x, satellites):
        distances = jnp.sqrt(jnp.sum((satellites - x[None, :3]) ** 2, axis=1))
        return distances + x[3] + x[8] * distances / satellites[:, 2]

    def orbits(steps):
        azimuth = np.linspace(0, 2 * np.pi, 12, endpoint=False) + 1e-4 * np.arange(steps)[:, None]
        elevation = np.broadcast_to(np.tile([0.3, 0.7, 1.2], 4), azimuth.shape)
        level = np.cos(elevation)
        return 2e7 * np.stack(
            [level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], axis=-1
        )

    return Problem(
        "pseudoranges, 9 states",
        lambda x, u: F @ x,
        h,
        Q=block_diag(0.1 * np.kron(DRIFT, np.eye(4)), 1e-4),
        R=9 * np.eye(12),
        m0=np.zeros(9),
        P0=np.diag([100.0] * 4 + [10.0] * 4 + [1.0]),
        make_inputs=orbits,
    )


def inertial():
    """Position, velocity, Euler angles and two biases, driven by an IMU and fixed by GNSS."""
    dt, gravity = 0.05, np.array([0, 0, 9.81])

    def rotate(angles, vector):
        (sr, sp, sy), (cr, cp, cy), (x, y, z) = jnp.sin(angles), jnp.cos(angles), vector
        y, z = cr * y - sr * z, sr * y + cr * z
        x, z = cp * x + sp * z, cp * z - sp * x
        return jnp.stack([cy * x - sy * y, sy * x + cy * y, z])

    def f(x, imu):
        velocity, angles = x[3:6], x[6:9]
        force, (p, q, r) = imu[:3] - x[9:12], imu[3:] - x[12:]
        (sr, sp, _), (cr, cp, _) = jnp.sin(angles), jnp.cos(angles)
        yawing = (sr * q + cr * r) / cp
        turning = jnp.stack([p + sp * yawing, cr * q - sr * r, yawing])
        rates = [velocity, rotate(angles, force) - gravity, turning, jnp.zeros(6)]
        return x + dt * jnp.concatenate(rates)

    def drive(steps):
        phase = 0.05 * np.arange(steps)[:, None] * np.array([1.0, 0.7, 0.3, 1.3, 1.1, 0.2])
        return np.sin(phase) * np.array([1, 1, 0.2, 0.05, 0.05, 0.2]) + np.r_[gravity, 0, 0, 0]

    return Problem(
        "inertial, 15 states",
        f,
        lambda x, u: x[:6],
        Q=np.diag(np.repeat([1e-6, 1e-4, 1e-6, 1e-8, 1e-10], 3)),
        R=np.diag(np.repeat([1.0, 0.01], 3)),
        m0=np.zeros(15),
        P0=np.diag(np.repeat([1.0, 0.1, 1e-3, 1e-3, 1e-5], 3)),
        make_inputs=drive,
    )


def chain(size):
    """Coupled oscillators with every other one measured: a model of any size."""
    return Problem(
        f"chain, {size} states",
        lambda x, u: 0.9 * x + 0.1 * jnp.sin(jnp.roll(x, 1)),
        lambda x, u: x[::2] + 0.05 * x[::2] ** 2,
        Q=0.1 * np.eye(size),
        R=np.eye((size + 1) // 2),
        m0=np.zeros(size),
        P0=np.eye(size),
    )
