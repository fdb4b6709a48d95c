"""One run of IPOPT, through cyipopt, on a `Program`."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cyipopt
import numpy as np
from pyomo.common.tee import capture_output

from ....errors import InputError
from ....network import Floats, Ints
from ....status import Status
from ...budget import Settings
from ...outcome import Outcome
from .callbacks import Callbacks, Observer, WithHessian
from .options import set_options, with_options_file
from .program import Program
from .scaling import declared_factors, scaling_factors

_STATUS = {
    0: Status.OPTIMAL,
    1: Status.OPTIMAL,
    6: Status.OPTIMAL,
    2: Status.INFEASIBLE,
    3: Status.SMALL_STEP,
    4: Status.UNBOUNDED,
    -1: Status.ITERATION_LIMIT,
    -4: Status.TIME_LIMIT,
    -5: Status.TIME_LIMIT,
}
_INVALID_OPTION = -12
_DEFAULTS = {
    "sb": "yes",
    "mu_strategy": "adaptive",
    "honor_original_bounds": "yes",
    "constr_viol_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_iter": 8,
    # The usual 1000% reserves gigabytes on large grids; IPOPT grows this when it falls short.
    "mumps_mem_percent": 100,
}


@dataclass(frozen=True, eq=False)
class NlpPoint:
    """Where a run of IPOPT ended."""

    program: Program
    x: Floats
    multipliers: Floats
    bound_multipliers: tuple[Floats, Floats]
    #: Whether `Observer.gap_closed` ended the run.
    proven: bool


def run_ipopt(
    program: Program,
    x: Floats,
    settings: Settings,
    tuning: Mapping[str, Any],
    observer: Observer,
    *,
    warm: NlpPoint | None = None,
    watch: Callable[[int, float], bool] | None = None,
) -> Outcome[NlpPoint]:
    """Run from `x`, and from the multipliers of `warm`.

    `tuning` holds IPOPT options that the user's override. `watch(iteration, violation)` may stop
    the run by returning true, and the status is then "interrupted".
    """
    options, tee = with_options_file(settings.options), settings.tee and sys.stdout is not None
    x = x[: len(program.variables)]
    program.reserve_helpers(x)
    zeros, free = np.zeros(program.n_helpers), np.full(program.n_helpers, np.inf)
    x = np.append(x, zeros)
    exact = options.get("hessian_approximation") != "limited-memory"
    exact = exact and all(grey_box.has_hessian() for grey_box in program.grey_boxes)
    if not exact and options.get("hessian_approximation") == "exact":
        options = {**options, "hessian_approximation": "limited-memory"}
    order = _order(program)
    callbacks = (WithHessian if exact else Callbacks)(
        program, x, order, settings.budget, observer, watch
    )
    ipopt = cyipopt.Problem(
        n=len(x),
        m=len(program.lower) + program.n_helpers,
        problem_obj=callbacks,
        lb=np.append(program.x_lower, -free)[order],
        ub=np.append(program.x_upper, free)[order],
        cl=np.append(program.lower, zeros),
        cu=np.append(program.upper, zeros),
    )
    chosen = {**_DEFAULTS, "nlp_scaling_method": "user-scaling"}
    # IPOPT relaxes each bound by this much at least, which must stay small beside λ₂.
    sizes = [grey_box.lambda2.scale for grey_box in program.grey_boxes if grey_box.lambda2]
    factors = declared_factors(program) if program.as_declared else scaling_factors(program, x)
    # The point is moved back inside its bounds at the end, which must not break a steep row.
    sizes.append(float(factors[2][: len(program.kept)].min(initial=1.0)))
    chosen["bound_relax_factor"] = 1e-10 * min(sizes)
    ipopt.set_problem_scaling(factors[0], factors[1][order], factors[2])
    duals = {}
    if warm is not None:
        chosen["warm_start_init_point"] = "yes"
        for push in (
            "bound_push",
            "bound_frac",
            "slack_bound_push",
            "slack_bound_frac",
            "mult_bound_push",
        ):
            chosen[f"warm_start_{push}"] = 1e-9
        lower, upper = (
            np.append(z[: len(program.variables)], zeros) for z in warm.bound_multipliers
        )
        rows = np.append(warm.multipliers[: len(program.lower)], zeros)
        duals = {"lagrange": rows, "zl": lower[order], "zu": upper[order]}
    chosen |= tuning
    if not exact:
        chosen["hessian_approximation"] = "limited-memory"
        chosen.setdefault("limited_memory_max_history", 20)
    # IPOPT starts its file afresh in each run, of which a solve may have several.
    logfile = Path(str(options.get("output_file", "")))
    earlier = logfile.read_bytes() if settings.budget.history and logfile.is_file() else b""
    try:
        for name, value in chosen.items():
            if name not in options:
                ipopt.add_option(name, value)
        set_options(ipopt, options, tee=tee)
        # IPOPT writes to the process's own output, which a notebook or a test does not show.
        log = capture_output(sys.stdout, capture_fd=True) if tee else nullcontext()
        with log, callbacks.guarded():
            x, info = ipopt.solve(x[order], **duals)
    finally:
        ipopt.close()
        if earlier:
            logfile.write_bytes(earlier + logfile.read_bytes())
    if info["status"] == _INVALID_OPTION:
        given = ", ".join(f"{name}={value!r}" for name, value in options.items())
        raise InputError(f"IPOPT cannot run with {given}: is that linear solver or file at hand?")
    status = callbacks.stopped or _STATUS.get(info["status"], Status.FAILED)
    if status == Status.INFEASIBLE:
        # IPOPT does not count the step at which its restoration phase gives up.
        settings.budget.forget_last()
    message = info["status_msg"].decode()
    if callbacks.stopped:
        cause = "target gap" if status == Status.OPTIMAL else status.words
        message = f"stopped at the {cause}"
    bounds = callbacks.ours(info["mult_x_L"]), callbacks.ours(info["mult_x_U"])
    proven = callbacks.stopped == Status.OPTIMAL
    point = NlpPoint(program, callbacks.ours(x), info["mult_g"], bounds, proven)
    return Outcome(status, message, point)


def _order(program: Program) -> Ints | slice:
    """With the user's scaling, variables go by name, so the log reads like Pyomo's cyipopt's."""
    if not program.as_declared:
        return slice(None)
    by_name = np.argsort([variable.name for variable in program.variables], kind="stable")
    return np.append(by_name, len(by_name) + np.arange(program.n_helpers))
