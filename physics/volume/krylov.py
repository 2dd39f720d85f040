"""Block GMRES: many right-hand sides share one Krylov space, so each needs few products of its own."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float, Int

Block = Complex[Array, "block size"]  # one vector a row
Square = Complex[Array, "block block"]


class _Arnoldi(NamedTuple):
    steps: Int[Array, ""]
    basis: Float[Array, "capacity two_block size"]  # real parts above imaginary: real products run three times faster
    rotations: Complex[Array, "limit two_block two_block"]  # they make the Hessenberg matrix triangular
    triangle: Complex[Array, "limit capacity block block"]  # [column, row]
    target: Complex[Array, "capacity block block"]  # the rotated right-hand side; its last block is the residual


def block_gmres(apply: Callable[[Block], Block], rhs: Block, tolerance: Float[Array, ""] | float, limit: int) -> Block:
    """Run one cycle of at most `limit` steps, until every row's residual is estimated below `tolerance`.

    The estimate can be too hopeful in single precision. The caller must check the true residual.
    """
    width = len(rhs)
    first, scale = _orthonormalise(rhs)

    def step(state: _Arnoldi) -> _Arnoldi:
        j = state.steps

        def deflate(i: Int[Array, ""], carry: tuple[Array, Array]) -> tuple[Array, Array]:
            vectors, column = carry
            overlap = _inner(state.basis[i], vectors)
            return vectors - _as_real(overlap.T) @ state.basis[i], column.at[i].set(overlap)

        def rotate(i: Int[Array, ""], column: Array) -> Array:
            return _rotate(state.rotations[i], column, i)

        product = _split(apply(_join(state.basis[j])))
        product, column = jax.lax.fori_loop(0, j + 1, deflate, (product, jnp.zeros_like(state.target)))
        new, below = _orthonormalise(_join(product))
        column = jax.lax.fori_loop(0, j, rotate, column)
        unitary, diagonal = jnp.linalg.qr(jnp.concatenate([column[j], below]), mode="complete")
        return _Arnoldi(
            j + 1,
            state.basis.at[j + 1].set(_split(new)),
            state.rotations.at[j].set(unitary.conj().T),
            state.triangle.at[j].set(column.at[j].set(diagonal[:width])),
            _rotate(unitary.conj().T, state.target, j),
        )

    def unfinished(state: _Arnoldi) -> Array:
        return (state.steps < limit) & (jnp.linalg.norm(state.target[state.steps], axis=0).max() > tolerance)

    start = _Arnoldi(
        jnp.asarray(0),
        jnp.zeros((limit + 1, 2 * width, rhs.shape[1]), rhs.real.dtype).at[0].set(_split(first)),
        jnp.zeros((limit, 2 * width, 2 * width), rhs.dtype),
        jnp.zeros((limit, limit + 1, width, width), rhs.dtype),
        jnp.zeros((limit + 1, width, width), rhs.dtype).at[0].set(scale),
    )
    return _combine(jax.lax.while_loop(unfinished, step, start))


def _combine(state: _Arnoldi) -> Block:
    """Back-substitute, and sum the basis with the coefficients found."""

    def substitute(done: Int[Array, ""], carry: tuple[Array, Array]) -> tuple[Array, Array]:
        solution, target = carry
        j = state.steps - 1 - done
        coefficients = solve_triangular(state.triangle[j, j], target[j])
        return solution + _as_real(coefficients.T) @ state.basis[j], target - state.triangle[j] @ coefficients

    return _join(jax.lax.fori_loop(0, state.steps, substitute, (jnp.zeros_like(state.basis[0]), state.target))[0])


def _orthonormalise(vectors: Block) -> tuple[Block, Square]:
    orthonormal, triangle = jnp.linalg.qr(vectors.T)
    return orthonormal.T, triangle


def _rotate(rotation: Array, blocks: Array, i: Int[Array, ""]) -> Array:
    """Apply a rotation to blocks i and i + 1."""
    pair = jax.lax.dynamic_slice_in_dim(blocks, i, 2)
    return jax.lax.dynamic_update_slice_in_dim(blocks, (rotation @ jnp.concatenate(pair)).reshape(pair.shape), i, 0)


def _split(vectors: Block) -> Float[Array, "two_block size"]:
    return jnp.concatenate([vectors.real, vectors.imag])


def _join(parts: Float[Array, "two_block size"]) -> Block:
    return jax.lax.complex(*jnp.split(parts, 2))


def _as_real(matrix: Square) -> Float[Array, "two_block two_block"]:
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _inner(left: Float[Array, "two_block size"], right: Float[Array, "two_block size"]) -> Square:
    """conj(left)·rightᵀ, from split vectors."""
    (rr, ri), (ir, ii) = (jnp.split(half, 2, axis=1) for half in jnp.split(left @ right.T, 2))
    return jax.lax.complex(rr + ii, ri - ir)
