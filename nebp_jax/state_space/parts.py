"""Ready motion models and sensors for a `GaussianStateSpace`.

Each function returns some of that class's keyword arguments, so a model joins one motion and one
sensor:

    GaussianStateSpace(**constant_velocity(0.1), **position_sensor(1.0, [5, 5]), ...)

A state holds the position, then the velocity, and in a coordinated turn then the turn rate.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from nebp_jax.bp.linalg import Matrix, Scalar, Vector, matmul
from nebp_jax.bp.trees import Leaf, expect, expect_within, one_or_each
from nebp_jax.state_space.system import X, Z

Part = dict[str, Any]
"""A dictionary with some of the keyword arguments of `GaussianStateSpace`."""


def constant_velocity(noise_density: Float[Leaf, " #dimensions"], dimensions: int = 2) -> Part:
    """Builds the motion model of nearly constant velocity, for a `GaussianStateSpace`.

    A state holds the position, and then the velocity.

    Args:
        noise_density: q, the variance that the velocity gains in one unit of time. It is one
            number, or one for each axis. On each axis, `Q = q [[dt^3/3, dt^2/2], [dt^2/2, dt]]`.
        dimensions: The number of axes. A state has twice as many values.

    Returns:
        A dictionary with `dynamics` and `process_noise`, to pass on with `**`. To replace one of
            them, write `**part | {"dynamics": mine}`.

    Raises:
        ValueError: If `noise_density` is negative or has the wrong length.
    """
    density = _for_each_axis("noise_density", noise_density, dimensions)

    def dynamics(x: X, dt: Scalar) -> X:
        expect(f"x, for dimensions={dimensions}; see also prior_std", x, (2 * dimensions,))
        return jnp.hstack([x[:dimensions] + dt * x[dimensions:], x[dimensions:]])

    def process_noise(x: X, dt: Scalar) -> Matrix:
        return jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), jnp.diag(density))

    return {"dynamics": dynamics, "process_noise": process_noise}


def coordinated_turn(
    noise_density: Float[Leaf, " #dimensions"], turn_noise_density: Leaf, dimensions: int = 2
) -> Part:
    """Builds the motion model of a turn at nearly constant speed and rate, for a
    `GaussianStateSpace`.

    A state holds the position, the velocity, and then the turn rate in radians per unit of time.
    The turn lies in the plane of x and y, and a positive rate turns from x towards y. Along a third
    axis, the velocity is nearly constant.

    Args:
        noise_density: The variance that the velocity gains in one unit of time. It is one number,
            or one for each axis.
        turn_noise_density: The variance that the turn rate gains in one unit of time.
        dimensions: The number of axes, 2 or 3. A state then has 5 or 7 values.

    Returns:
        A dictionary with `dynamics` and `process_noise`, to pass on with `**`.

    Raises:
        ValueError: If a density is negative or has the wrong length, or `dimensions` is not 2 or 3.
    """
    expect_within("dimensions", dimensions, 2, 3)
    straight = constant_velocity(noise_density, dimensions)
    turn_density = _for_each_axis("turn_noise_density", turn_noise_density, 1)

    def dynamics(x: X, dt: Scalar) -> X:
        expect(f"x, for dimensions={dimensions}; see also prior_std", x, (2 * dimensions + 1,))
        position, velocity = x[:dimensions], x[dimensions:-1]
        half_turn = x[-1] * dt / 2
        chord = _turned(velocity, half_turn, _sinc(half_turn))
        return jnp.hstack([position + dt * chord, _turned(velocity, 2 * half_turn, 1.0), x[-1]])

    def process_noise(x: X, dt: Scalar) -> Matrix:
        return block_diag(straight["process_noise"](x[:-1], dt), dt * turn_density)

    return {"dynamics": dynamics, "process_noise": process_noise}


def position_sensor(noise_std: Float[Leaf, " #m"], prior_std: Float[Leaf, " k"]) -> Part:
    """Builds the model of a sensor that measures positions, for a `GaussianStateSpace`.

    Args:
        noise_std: The standard deviation of a measured coordinate: one number, or one for each
            axis.
        prior_std: The standard deviations of the state values that are not measured, for a new
            object. Their means are 0. In 2-D, that is two numbers for constant velocity, and three
            for a coordinated turn.

    Returns:
        A dictionary with `residual`, `measurement_noise` and `birth`, to pass on with `**`. To
            replace one of them, write `**part | {"birth": mine}`.

    Raises:
        ValueError: If `prior_std` is not a list of numbers.
    """
    prior = _prior(prior_std)

    def measurement_noise(z: Z) -> Float[Array, "m m"]:
        return jnp.diag(_for_each_axis("noise_std", noise_std, len(z)) ** 2)

    def birth(z: Z) -> tuple[X, Matrix]:
        return jnp.pad(z, (0, len(prior))), block_diag(measurement_noise(z), prior)

    def residual(x: X, z: Z) -> Z:
        return z - x[: len(z)]

    return {"residual": residual, "measurement_noise": measurement_noise, "birth": birth}


def range_bearing_sensor(
    noise_std: Float[Leaf, " d"], prior_std: Float[Leaf, " k"], place: Float[Leaf, " #d"] = 0.0
) -> Part:
    """Builds the model of a sensor that measures range and bearing, for a `GaussianStateSpace`.

    A measurement holds a range and a bearing, and in 3-D then an elevation. Angles are in radians,
    and the bearing runs from x towards y. If a measurement has twice as many values, the second
    half is the position of its sensor, which may thus move or be one of many. For Doppler, write a
    sensor of your own.

    Args:
        noise_std: The standard deviations of range and bearing. With a third value, the sensor
            measures elevation too.
        prior_std: The standard deviations of a new object's velocity along each axis, and of its
            turn rate if the state has one. Their means are 0.
        place: The position of the sensor, if the measurements do not carry it.

    Returns:
        A dictionary with `residual`, `measurement_noise` and `birth`, to pass on with `**`.

    Raises:
        ValueError: If `noise_std` does not have two or three values, or `prior_std` is not a list.
    """
    noise_std = jnp.asarray(noise_std, float)
    if noise_std.shape not in ((2,), (3,)):
        raise ValueError("noise_std: expected one for range and bearing, and in 3-D for elevation")
    dimensions = len(noise_std)
    prior = _prior(prior_std)
    noise = jnp.diag(noise_std**2)

    def place_of(z: Z) -> Vector:
        if len(z) not in (dimensions, 2 * dimensions):
            raise ValueError(f"expected {dimensions} measured values, and at most a place too")
        return z[dimensions:] if len(z) > dimensions else jnp.asarray(place, float)

    def residual(x: X, z: Z) -> Vector:
        error = z[:dimensions] - _polar(x[:dimensions] - place_of(z))
        turns = jnp.round(error[1:] / (2 * jnp.pi))
        return jnp.hstack([error[0], error[1:] - 2 * jnp.pi * turns])

    def birth(z: Z) -> tuple[X, Matrix]:
        position = _cartesian(z[:dimensions]) + place_of(z)
        jacobian = jax.jacfwd(_cartesian)(z[:dimensions])
        covariance = block_diag(matmul(jacobian, noise, jacobian.T), prior)
        return jnp.pad(position, (0, len(prior))), covariance

    return {"residual": residual, "measurement_noise": lambda z: noise, "birth": birth}


def _for_each_axis(name: str, values: Leaf, count: int) -> Float[Array, " count"]:
    """Checks that the argument `name` is not negative, and broadcasts it to `count` axes."""
    expect_within(name, values, 0, jnp.inf)
    return jnp.broadcast_to(one_or_each(name, values, (count,)), count)


def _prior(prior_std: Leaf) -> Float[Array, "k k"]:
    """Returns the diagonal covariance that has the standard deviations `prior_std`."""
    prior_std = jnp.asarray(prior_std, float)
    expect("prior_std", prior_std, (None,))
    return jnp.diag(prior_std**2)


def _turned(velocity: Vector, angle: Scalar, scale: Leaf) -> Vector:
    """Rotates the x and y of `velocity` by `angle`, and multiplies them by `scale`."""
    left = jnp.array([-velocity[1], velocity[0]])
    turned = jnp.cos(angle) * velocity[:2] + jnp.sin(angle) * left
    return jnp.hstack([scale * turned, velocity[2:]])


def _sinc(angle: Scalar) -> Scalar:
    """Returns sin(angle) / angle. Near 0 it uses a series, so that its derivatives stay precise."""
    is_small = jnp.abs(angle) < 0.1
    large = jnp.where(is_small, 1, angle)
    return jnp.where(is_small, 1 - angle**2 / 6 + angle**4 / 120, jnp.sin(large) / large)


def _polar(offset: Vector) -> Vector:
    """Returns the range, the bearing, and in 3-D the elevation, of an `offset` from the sensor."""
    # At the sensor itself no angle has a derivative, so such a point is moved a little.
    offset += 1e-6 * (offset[:2] == 0).all()
    ground = jnp.sqrt(offset[0] ** 2 + offset[1] ** 2)
    angles = jnp.arctan2(offset[1], offset[0]), jnp.arctan2(offset[2:], ground)
    return jnp.hstack([jnp.linalg.norm(offset), *angles])


def _cartesian(polar: Vector) -> Vector:
    """Converts `polar` (range, bearing, and in 3-D elevation) to an offset from the sensor."""
    distance, bearing, elevation = polar[0], polar[1], polar[2:]
    on_ground = jnp.cos(elevation).prod() * jnp.array([jnp.cos(bearing), jnp.sin(bearing)])
    return distance * jnp.hstack([on_ground, jnp.sin(elevation)])
