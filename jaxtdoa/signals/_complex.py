"""Arithmetic that mixes real and complex arrays, in forms that vectorise and that strict type promotion accepts."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

# A complex sum of up to this many terms is written out, which on a CPU is several times as fast as a reduction.
UNROLLED = 16


def power(values: Inexact[Array, "..."]) -> Float[Array, "..."]:
    """The squared magnitude."""
    return values.real**2 + values.imag**2


def scaled(values: Inexact[Array, "..."], factor: Float[Array, "..."]) -> Inexact[Array, "..."]:
    """Real or complex values times a real factor."""
    return jax.lax.complex(values.real * factor, values.imag * factor) if jnp.iscomplexobj(values) else values * factor


def phasor(turns: Float[Array, "..."]) -> Complex[Array, "..."]:
    """Compute exp(2πj turns) to 1e-8. On a CPU this series is several times as fast as the sine and cosine."""
    half_angle = math.pi * (turns - jnp.round(turns))
    square = half_angle**2
    sine = cosine = jnp.ones_like(square)
    for order in range(12, 0, -2):
        sine = 1 - sine * square * (1 / (order * (order + 1)))
        cosine = 1 - cosine * square * (1 / (order * (order - 1)))
    sine = sine * half_angle
    # The norm is 1. Dividing by it makes XLA compute the result once, where it would repeat plain products at each use.
    norm = cosine**2 + sine**2
    return jax.lax.complex((cosine**2 - sine**2) / norm, 2 * sine * cosine / norm)


def ratio(numerator: Float[Array, "..."], denominator: Float[Array, "..."]) -> Float[Array, "..."]:
    """A quotient that is zero, and has a finite gradient, where the denominator is not clearly positive."""
    positive = denominator > 1e-18  # The gradient divides by its square, which float32 must hold.
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def root(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root that is zero, and has a finite gradient, where its argument is not positive."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


def run_sums(values: Inexact[Array, " count"], run: int) -> Inexact[Array, " runs"]:
    """Sum each run of `run` consecutive values. A last run that is short is padded with zeros."""
    runs = jnp.pad(values, (0, -len(values) % run)).reshape(-1, run)
    if jnp.iscomplexobj(values) and run <= UNROLLED:
        return functools.reduce(jnp.add, (runs[:, place] for place in range(run)))
    return runs.sum(1)
