"""Ready motion models and sensors for a `GaussianStateSpace`.

Each gives some of its keyword arguments, so a model is one motion and one sensor:

    GaussianStateSpace(**constant_velocity(0.1), **position_sensor(1.0, [5, 5]), ...)

A state holds the position, then the velocity, and in a coordinated turn then the turn rate.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from nebp_jax.bp.linalg import matmul
from nebp_jax.bp.trees import Leaf, expect
from nebp_jax.state_space.system import Scalar, X, Z, expect_within

Part = dict[str, Any]
"""Some keyword arguments of `GaussianStateSpace`."""


def constant_velocity(noise_density: Float[Leaf, " #dimensions"], dimensions: int = 2) -> Part:
    """Returns the `dynamics` and `process_noise` of nearly constant velocity.

    Args:
        noise_density: q, the variance that the velocity gains in one unit of time. It is one
            number, or one for each axis. On each axis, Q = q [[dt^3/3, dt^2/2], [dt^2/2, dt]].
        dimensions: The number of axes. A state has twice as many values.
    """
    density = _for_each_axis("noise_density", noise_density, dimensions)

    def dynamics(x: X, dt: Scalar) -> X:
        expect(f"x, for dimensions={dimensions}; see also prior_std", x, (2 * dimensions,))
        return jnp.hstack([x[:dimensions] + dt * x[dimensions:], x[dimensions:]])

    def process_noise(x: X, dt: Scalar) -> Float[Array, "n n"]:
        return jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), jnp.diag(density))

    return {"dynamics": dynamics, "process_noise": process_noise}


def coordinated_turn(
    noise_density: Float[Leaf, " #dimensions"], turn_noise_density: Leaf, dimensions: int = 2
) -> Part:
    """Returns the `dynamics` and `process_noise` of a turn at nearly constant speed and rate.

    The turn lies in the plane of the first two axes, and a positive rate turns from the first
    towards the second. Along a third axis the velocity is nearly constant.

    Args:
        noise_density: As in `constant_velocity`.
        turn_noise_density: The variance that the turn rate gains in one unit of time.
        dimensions: 2 or 3. A state has 5 or 7 values, and the last is the turn rate in radians.
    """
    expect_within("dimensions", dimensions, 2, 3)
    straight = constant_velocity(noise_density, dimensions)
    turn_density = _for_each_axis("turn_noise_density", turn_noise_density, 1)

    def dynamics(x: X, dt: Scalar) -> X:
        expect(f"x, for dimensions={dimensions}; see also prior_std", x, (2 * dimensions + 1,))
        position, velocity, half = x[:dimensions], x[dimensions:-1], x[-1] * dt / 2
        chord = _turned(velocity, half, _sinc(half))
        return jnp.hstack([position + dt * chord, _turned(velocity, 2 * half, 1.0), x[-1]])

    def process_noise(x: X, dt: Scalar) -> Float[Array, "n n"]:
        return block_diag(straight["process_noise"](x[:-1], dt), dt * turn_density)

    return {"dynamics": dynamics, "process_noise": process_noise}


def position_sensor(noise_std: Float[Leaf, " #m"], prior_std: Float[Leaf, " k"]) -> Part:
    """Returns the `residual`, `measurement_noise` and `birth` of a sensor that measures positions.

    Args:
        noise_std: The standard deviation of a measured coordinate: one number, or one for each.
        prior_std: The standard deviations of a new object's other values, whose means are 0.
            Those are the velocity along each axis, and the turn rate if there is one.
    """
    prior = _prior(prior_std)

    def measurement_noise(z: Z) -> Float[Array, "m m"]:
        return jnp.diag(_for_each_axis("noise_std", noise_std, len(z)) ** 2)

    def birth(z: Z) -> tuple[X, Float[Array, "n n"]]:
        return jnp.pad(z, (0, len(prior))), block_diag(measurement_noise(z), prior)

    def residual(x: X, z: Z) -> Z:
        return z - x[: len(z)]

    return {"residual": residual, "measurement_noise": measurement_noise, "birth": birth}


def range_bearing_sensor(
    noise_std: Float[Leaf, " d"], prior_std: Float[Leaf, " k"], place: Float[Leaf, " #d"] = 0.0
) -> Part:
    """Returns the `residual`, `measurement_noise` and `birth` of a radar.

    A measurement holds a range and a bearing, and in 3-D then an elevation. Angles are in radians.
    The bearing runs from the first axis towards the second. If a measurement has twice as many
    values, the second half is the place of its own sensor, which may thus move or be one of many.

    Args:
        noise_std: The standard deviations of the two or three measured values.
        prior_std: As in `position_sensor`.
        place: Where the sensor stands, if the measurements do not say.
    """
    if jnp.shape(noise_std := jnp.asarray(noise_std, float)) not in ((2,), (3,)):
        raise ValueError("noise_std: expected one for range and bearing, and in 3-D for elevation")
    dimensions, prior = len(noise_std), _prior(prior_std)
    noise = jnp.diag(noise_std**2)

    def place_of(z: Z) -> Float[Array, " d"]:
        if len(z) not in (dimensions, 2 * dimensions):
            raise ValueError(f"expected {dimensions} measured values, and at most a place too")
        return z[dimensions:] if len(z) > dimensions else jnp.asarray(place, float)

    def residual(x: X, z: Z) -> Float[Array, " d"]:
        error = z[:dimensions] - _polar(x[:dimensions] - place_of(z))
        turns = jnp.round(error[1:] / (2 * jnp.pi))
        return jnp.hstack([error[0], error[1:] - 2 * jnp.pi * turns])

    def birth(z: Z) -> tuple[X, Float[Array, "n n"]]:
        position, slope = _cartesian(z[:dimensions]), jax.jacfwd(_cartesian)(z[:dimensions])
        mean = jnp.pad(position + place_of(z), (0, len(prior)))
        return mean, block_diag(matmul(slope, noise, slope.T), prior)

    return {"residual": residual, "measurement_noise": lambda z: noise, "birth": birth}


def _for_each_axis(name: str, values: Leaf, count: int) -> Float[Array, " count"]:
    expect_within(name, values, 0, jnp.inf)
    values = jnp.asarray(values, float)
    expect(name, values, (count,) if values.ndim else ())
    return jnp.broadcast_to(values, count)


def _prior(prior_std: Leaf) -> Float[Array, "k k"]:
    expect("prior_std", prior_std := jnp.asarray(prior_std, float), (None,))
    return jnp.diag(prior_std**2)


def _turned(velocity: Float[Array, " d"], angle: Scalar, scale: Leaf) -> Float[Array, " d"]:
    """Turns and scales the first two values of `velocity`."""
    left = jnp.array([-velocity[1], velocity[0]])
    turned = jnp.cos(angle) * velocity[:2] + jnp.sin(angle) * left
    return jnp.hstack([scale * turned, velocity[2:]])


def _sinc(angle: Scalar) -> Scalar:
    """Returns sin(angle) / angle. Near 0 it takes a series, whose derivatives keep their digits."""
    is_small = jnp.abs(angle) < 0.1
    large = jnp.where(is_small, 1, angle)
    return jnp.where(is_small, 1 - angle**2 / 6 + angle**4 / 120, jnp.sin(large) / large)


def _polar(offset: Float[Array, " d"]) -> Float[Array, " d"]:
    """Returns the range, the bearing, and in 3-D the elevation."""
    offset += 1e-6 * (offset[:2] == 0).all()  # At the sensor itself, no angle has a derivative.
    ground = jnp.sqrt(offset[0] ** 2 + offset[1] ** 2)
    angles = jnp.arctan2(offset[1], offset[0]), jnp.arctan2(offset[2:], ground)
    return jnp.hstack([jnp.linalg.norm(offset), *angles])


def _cartesian(polar: Float[Array, " d"]) -> Float[Array, " d"]:
    distance, bearing, elevation = polar[0], polar[1], polar[2:]
    on_ground = jnp.cos(elevation).prod() * jnp.array([jnp.cos(bearing), jnp.sin(bearing)])
    return distance * jnp.hstack([on_ground, jnp.sin(elevation)])
