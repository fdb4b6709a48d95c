"""λ₂ as a Pyomo external grey box."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel

from ... import sizes
from ...errors import InputError
from ...network import Floats, Ints, Network
from ...network.laplacian import reference_node
from ...numerics.curvature import ImplicitCurvature
from ...numerics.flow import FlowModel
from ...numerics.point import flow_sensitivity
from ...numerics.resonance import explain_resonance
from ...numerics.softmin import WINDOW, SoftMinimum, eigenvector_curvature
from ...numerics.spectrum import Spectrum, require_dense

HESSIANS = ("auto", "truncated", "full", "lbfgs")
#: How near λ₃ may come, relative, before λ₂ needs smoothing.
CROWDED = 0.02
#: Relative to λ₂: the smoothing that a solver gets if it does not manage the temperature.
_RESTING_TEMPERATURE = 1e-6


class Lambda2GreyBox(ExternalGreyBoxModel, ABC):
    """What solvers need of a grey box whose output is the soft minimum of the eigenvalues."""

    #: The branches whose couplings are the last inputs.
    tuned: Ints = np.zeros(0, np.intp)
    #: Whether the Hessian holds the eigenvector term, and if not, that term in sparse form.
    full = False
    curvature: ImplicitCurvature | None = None
    #: Whether each evaluation solves a power flow, which a trial point may not have.
    solves_flow = False

    def __init__(self, network: Network, hessian: str, size: int) -> None:
        self.network, self.hessian, self._size = network, hessian, size
        #: The size of λ₂ near the current point; temperatures and scaling are relative to it.
        self.scale = 1.0
        self.evaluations = 0
        #: Set while outages of the block are not written out, which other solvers would miss.
        self.incomplete = False
        self._inputs = np.full(size, np.nan)
        self._multiplier = 0.0

    @property
    @abstractmethod
    def soft(self) -> Any:
        """The soft minimum at the present inputs. Its `value` is smoothed, and its `lambda2` is
        not.
        """

    @abstractmethod
    def smooth(self, temperature: float, *, implicit: bool = False) -> None:
        """Set the temperature, relative to `scale`."""

    @abstractmethod
    def crowded(self) -> bool:
        """Whether λ₃ is so near λ₂ that a single eigenvector would mislead a solver."""

    @abstractmethod
    def find_fault(self) -> str | None:
        """Why the output is not the true λ₂ of an optimum here, if it is not."""

    @abstractmethod
    def _moved(self) -> None:
        """Forget what was computed, since the inputs have changed."""

    def offers_hessian(self) -> bool:
        return self.hessian != "lbfgs"

    def sharpen(self) -> bool:
        """Offer a Hessian that is too costly for a first try. Returns whether there was one."""
        return False

    def overworked(self) -> bool:
        """Whether this solve has spent more on that Hessian than one that converges would."""
        return False

    def stall_cause(self) -> str | None:
        """What keeps a solver from converging at this point, if that is known."""
        return None

    def rest(self) -> None:
        self.smooth(_RESTING_TEMPERATURE)

    def rebase(self, unit: float) -> None:
        """Measure powers, and so λ₂, in `unit`."""
        self.network, self.scale = self.network.rebased(unit), self.scale / unit
        self._inputs = np.full(self._size, np.nan)
        self.rest()

    # Pyomo's interface.

    def n_inputs(self) -> int:
        return int(self._size)

    def input_names(self) -> list[int]:
        return list(range(self._size))

    def output_names(self) -> list[str]:
        return ["lambda2"]

    def set_input_values(self, input_values: Any) -> None:
        if self.incomplete:
            raise InputError(
                "this StabilityBlock adds its outages as they bind, which only the kopt solvers "
                "do: call its write_out_outages() before using another solver"
            )
        if not np.array_equal(input_values, self._inputs):
            self._inputs = np.array(input_values, dtype=float)
            self._moved()

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Any) -> None:
        self._multiplier = float(output_con_multiplier_values[0])

    def evaluate_outputs(self) -> Floats:
        return np.array([self.soft.value])


class LosslessGreyBox(Lambda2GreyBox):
    """The grey box of a lossless flow. Its eigenvalues are those of L(W), with W = K·c(δ).

    The inputs are the potentials φ without the reference node's (sparse), or the injections ω
    (dense), followed by the couplings of the `tuned` branches.
    """

    def __init__(
        self,
        network: Network,
        *,
        flow: FlowModel,
        max_loading: float,
        dense: bool,
        tuned: Ints,
        hessian: str,
    ) -> None:
        self.tuned, self._flow, self._dense = tuned, flow, dense
        self._tail_start = float(flow.delta_at(max(0.995, (1 + max_loading) / 2)))
        self.spectrum = Spectrum(network)
        # δ = delta_by_input·(the first inputs) + offset.
        self.delta_by_input: Any
        if dense:
            self.delta_by_input = flow_sensitivity(network)
            self.offset = network.linear_flow.delta(np.zeros(network.n_nodes))
        else:
            free = np.arange(network.n_nodes) != reference_node(network.damping)
            self.delta_by_input, self.offset = self.spectrum.incidence[:, free], -network.shift
        super().__init__(network, hessian, self.delta_by_input.shape[1] + len(tuned))
        if hessian == "full":
            require_dense(network, "the full Hessian")
        self.rest()

    def rebase(self, unit: float) -> None:
        self.delta_by_input = self.delta_by_input * unit if self._dense else self.delta_by_input
        super().rebase(unit)

    def smooth(self, temperature: float, *, implicit: bool = False) -> None:
        """Set the temperature, relative to `scale`.

        With `implicit`, a box that is too large for the full Hessian offers the rest of it in
        sparse form through `implicit_curvature`, sized for the cluster at the current inputs.
        """
        self._temperature = temperature * self.scale
        self.curvature = None
        # While λ₂ stands alone, at temperature 0, the truncated Hessian does on all but tiny grids.
        nodes = sizes.FULL_HESSIAN_CLUSTER_NODES if temperature else sizes.FULL_HESSIAN_NODES
        small = self.network.n_nodes <= nodes and self._size <= sizes.FULL_HESSIAN_INPUTS
        self.full = self.hessian == "full" or (self.hessian == "auto" and small)
        self._soft: SoftMinimum | None = None
        if implicit and self.hessian == "auto" and not self.full and not self._dense:
            self.curvature = ImplicitCurvature(self.spectrum, self.soft, far=len(self.tuned) > 0)
            self._soft = None

    @property
    def soft(self) -> SoftMinimum:
        if self._soft is None:
            self.evaluations += 1
            if self.full:
                modes = self.spectrum.everything(self.weights)
            else:
                wanted = self.curvature.modes if self.curvature else 1
                modes = self.spectrum.lowest(self.weights, WINDOW * self._temperature, wanted)
            self._soft = SoftMinimum(modes, self._temperature)
        return self._soft

    def crowded(self) -> bool:
        level = self.soft.lambda2 + CROWDED * abs(self.soft.lambda2)
        if self.full:
            return bool(np.count_nonzero(self.soft.modes.values < level) > 1)
        return self.spectrum.count_below(self.weights, level) > 1

    def find_fault(self) -> str | None:
        if (self._second_derivative[self._coupling != 0] == 0).any():
            # In the tail past the loading limit, the output is only a stand-in for λ₂.
            return "the point is at or past the edge of its steady states"
        return explain_resonance(self.network, self.weights)

    def implicit_curvature(self) -> tuple[sp.coo_array, sp.coo_array]:
        """(C, S) such that the Hessian less its truncated part is about −Cᵀ·S⁻¹·C."""
        assert self.curvature is not None
        return self.curvature.evaluate(self.weights, self.soft, self._weight_jacobian())

    def _moved(self) -> None:
        self._soft = None
        state, tuned = np.split(self._inputs, [self.delta_by_input.shape[1]])
        self._coupling = self.network.coupling.copy()
        self._coupling[self.tuned] = tuned
        self.delta: Floats = (self.delta_by_input @ state + self.offset) * (self._coupling != 0)
        self._stiffness, self._derivative, self._second_derivative = self._flow.stiffness(
            self.delta, self._tail_start
        )
        self.weights: Floats = self._coupling * self._stiffness

    def evaluate_jacobian_outputs(self) -> sp.coo_matrix:
        slope = self.soft.weight_gradient
        by_state = self.delta_by_input.T @ (slope * self._coupling * self._derivative)
        gradient = np.concatenate([by_state, (slope * self._stiffness)[self.tuned]])
        places = np.zeros(self._size, dtype=int), np.arange(self._size)
        return sp.coo_matrix((gradient, places), shape=(1, self._size))

    def evaluate_hessian_outputs(self) -> sp.coo_matrix:
        """The lower triangle, in a pattern that never changes."""
        shape = (self._size, self._size)
        second_derivative = self.soft.weight_gradient * self._coupling * self._second_derivative
        if self._dense:
            matrix = self.delta_by_input.T @ (second_derivative[:, None] * self.delta_by_input)
        else:
            values, places = self._truncated(second_derivative)
            if not self.full:
                return sp.coo_matrix((self._multiplier * values, places), shape=shape)
            matrix = np.zeros(shape)
            matrix[places] = values
        if self.full:
            jacobian = self._weight_jacobian()
            matrix += eigenvector_curvature(self.spectrum, self.weights, self.soft, jacobian)
        places = np.tril_indices(self._size)
        return sp.coo_matrix((self._multiplier * matrix[places], places), shape=shape)

    def _truncated(self, second_derivative: Floats) -> tuple[Floats, tuple[Ints, ...]]:
        """Σ_e (∂F/∂W_e)·∇²W_e: a Laplacian in φ, and the terms that mix K with φ."""
        lower = self.spectrum.grounded.lower_triangle(second_derivative)
        if not len(self.tuned):
            return lower.data, (lower.row, lower.col)
        ends = self.delta_by_input[self.tuned].tocoo()
        mixed = ends.data * (self.soft.weight_gradient * self._derivative)[self.tuned][ends.row]
        rows = np.concatenate([lower.row, self.delta_by_input.shape[1] + ends.row])
        return np.concatenate([lower.data, mixed]), (rows, np.concatenate([lower.col, ends.col]))

    def _weight_jacobian(self) -> Any:
        """∂W/∂(inputs). Zeros stay stored, so that the pattern never changes."""
        by_delta = self._coupling * self._derivative
        if self._dense:
            return by_delta[:, None] * self.delta_by_input
        ends = self.delta_by_input.tocoo()
        values = np.concatenate([by_delta[ends.row] * ends.data, self._stiffness[self.tuned]])
        rows = np.concatenate([ends.row, self.tuned])
        columns = np.concatenate([ends.col, np.arange(self.delta_by_input.shape[1], self._size)])
        return sp.coo_array((values, (rows, columns)), shape=(self.network.n_edges, self._size))
