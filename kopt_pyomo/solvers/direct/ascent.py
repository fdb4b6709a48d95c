"""Gradient ascent and the quasi-Newton method on the injections, with Σω = 0 alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...network import Floats
from ...network.laplacian import grounded
from ...numerics.flow_models import EXACT
from ...numerics.point import OperatingPoint
from ...problem.problem import Problem
from ...problem.region import Point
from ..budget import Budget
from ..outcome import Outcome
from .applicability import require
from .search import Search
from .variables import Injections


def gradient(problem: Problem, budget: Budget) -> Outcome[Point]:
    require(problem, "gradient", "unconstrained", exact=True)
    return Search(Injections(problem), budget).run(_gradient)


def exact_gradient(problem: Problem, budget: Budget) -> Outcome[Point]:
    """The baseline before the paper: gradient ascent that solves the exact flow at every step."""
    require(problem, "exact-gradient", "unconstrained", exact=True)
    return gradient(replace(problem, flow_model=EXACT), budget)


def newton(problem: Problem, budget: Budget) -> Outcome[Point]:
    require(problem, "newton", "unconstrained", exact=True)
    return Search(Injections(problem), budget).run(_newton)


def _gradient(search: Search) -> None:
    length, gain = None, 0.0
    # A small gain alone proves nothing on so flat a landscape, so Newton's model has the last word.
    while gain > search.tolerance or _newton_step(search.here.point)[1] > search.tolerance:
        point = search.here.point
        ascent = point.gradient_omega - point.gradient_omega.mean()
        slope = float(ascent @ ascent)
        length = 2 * length if length else 0.1 * search.scale / slope
        length *= search.backtrack(length * ascent, length * slope)
        if length * slope < 1e-15 * search.scale:
            raise search.stalled()
        gain = search.here.point.value - point.value


def _newton(search: Search) -> None:
    while True:
        step, decrement = _newton_step(search.here.point)
        if decrement <= search.tolerance:
            return
        search.backtrack(step, decrement)


def _newton_step(point: OperatingPoint) -> tuple[Floats, float]:
    """Δω = −H⁺·∇λ₂ with the truncated Hessian H, and the decrement ∇λ₂·Δω.

    In the potentials −H is a Laplacian with weights −Δv²·K·c″(δ), so the step is a sparse solve.
    """
    network, incidence = point.network, point.spectrum.incidence
    _, slope, second_derivative = point.state.model.stiffness(point.state.delta)
    weights = np.abs(point.soft.weight_gradient * network.coupling * second_derivative)
    # H is singular where λ₂ does not see a branch.
    weights += 1e-12 * weights.max()
    push = incidence.T @ (point.soft.weight_gradient * network.coupling * slope)
    move = grounded(network.tail, network.head, network.damping).factor(weights).solve(push)
    carrying = network.coupling * point.state.model.carried_derivatives(point.state.delta)[0]
    return incidence.T @ (carrying * (incidence @ move)), float(push @ move)
