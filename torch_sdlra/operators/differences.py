"""The weights of finite differences, and their closure at walls."""

import math
from collections.abc import Sequence

import numpy as np
import scipy


def find_weights(order: int, accuracy: int, side: int) -> list[float]:
    """For a unit spacing, at an odd number of points around the centre. An upwind one leaves out the last downwind."""
    reach = (accuracy + 1) // 2
    points = [k for k in range(-reach, reach + 1) if k != -side * reach or not side]
    weights = dict(zip(points, _differentiate(points, order), strict=True))
    return [weights.get(k, 0.0) for k in range(-reach, reach + 1)]


def _differentiate(points: Sequence[int], order: int) -> list[float]:
    """The derivatives at 0 of Lagrange's polynomials. They are ratios of integers, so symmetries hold exactly."""
    others = [[k for k in points if k != point] for point in points]
    tops = (math.factorial(order) * np.polynomial.polynomial.polyfromroots(roots)[order].item() for roots in others)
    return [top / math.prod(x - k for k in roots) + 0.0 for top, x, roots in zip(tops, points, others, strict=True)]


def with_walls(weights: Sequence[float], size: int, boundary: str, accuracy: int, side: int) -> scipy.sparse.csr_array:
    """The matrix of a stencil whose points beyond the walls are extrapolated from those inside.

    An upwind stencil has no condition at the wall through which the flow leaves.
    """
    reach = len(weights) // 2
    ghosts = (_extrapolate(reach, "outflow" if side == x else boundary, accuracy) for x in (1, -1))
    before, after = (scipy.sparse.csr_array((x.data, x.indices, x.indptr), (reach, size)) for x in ghosts)
    extend = scipy.sparse.vstack([before, scipy.sparse.eye_array(size), after[::-1, ::-1]], "csr")
    stencil = scipy.sparse.diags_array(weights, offsets=range(len(weights)), shape=(size, size + 2 * reach))
    return scipy.sparse.csr_array(stencil @ extend).sorted_indices()


def _extrapolate(reach: int, boundary: str, accuracy: int) -> scipy.sparse.csr_array:
    """The values at the points −``reach`` … −1, from those at 0, 1, …"""
    if accuracy <= 2:  # The point is the wall itself, or mirrors the one before it.
        return scipy.sparse.csr_array([[float(boundary == "neumann")]])
    if accuracy == 5 and boundary == "dirichlet":
        accuracy = 4  # One degree more would make a mode grow. The solution still has the fifth order.
    wall = -1.0 if boundary == "dirichlet" else -0.5
    powers = np.r_[0, 2 : accuracy + 2] if boundary == "neumann" else np.r_[int(boundary == "dirichlet") : accuracy + 1]
    inside, outside = ((x[:, None] - wall) ** powers for x in (np.arange(len(powers)), np.arange(-reach, 0)))
    return scipy.sparse.csr_array(np.linalg.solve(inside.T, outside.T).T)
