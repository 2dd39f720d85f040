"""The reference for speed: one misfit gradient through jaxhps's public API, at the paper's settings.

It factors once, and solves forward and adjoint for every source. The boundary integral equation and all
interpolation are left out, so it understates what that route costs.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from hpscnn.runtime.baseline import import_jaxhps


def plain_gradient(kbar: float = 10, sources: int = 192, levels: int = 3, p: int = 16) -> Callable[[], Any]:
    """Set up the problem, and return the call to time."""
    jaxhps = import_jaxhps()
    k, random = 2 * np.pi * kbar, np.random.default_rng(0)
    domain = jaxhps.Domain(p=p, q=p - 2, root=jaxhps.DiscretizationNode2D(-0.55, 0.55, -0.55, 0.55), L=levels)
    bump = 2 * jnp.exp(-20 * jnp.sum(domain.interior_points**2, axis=-1))
    laplacian = dict.fromkeys(["D_xx_coefficients", "D_yy_coefficients"], jnp.ones_like(bump))
    problem = jaxhps.PDEProblem(domain, **laplacian, I_coefficients=k**2 * (1 + bump), use_ItI=True, eta=k)
    incoming, forcing = (
        jnp.asarray(random.normal(size=(*shape, sources)), complex)
        for shape in (domain.boundary_points.shape[:1], bump.shape)
    )

    def gradient() -> Any:
        impedance_map = jaxhps.build_solver(problem, return_top_T=True)
        return impedance_map, jaxhps.solve(problem, incoming, forcing), jaxhps.solve(problem, incoming, forcing)

    return gradient
