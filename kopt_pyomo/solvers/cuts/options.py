"""Keep a subsolver's options from changing the optimum, or what its bound means."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import highspy

from ...errors import warn

#: By family, how the names start of the options that cut points off or change the problem.
_UNSAFE = {
    "highs": (
        *("objective_bound", "objective_target", "solve_relaxation"),
        *("infinite_", "small_matrix_value", "large_matrix_value"),
    ),
    "cbc": ("allow", "cutoff", "inc", "dualt", "primalt", "integert", "dualb", "objectives"),
    "glpk": ("nomip", "max", "min"),
    "gurobi": ("cutoff", "bestobjstop", "bestbdstop"),
    "cplex": ("mip_tolerances_uppercutoff", "mip_tolerances_objdifference"),
}
#: The search scales its own copy, and HiGHS would report its bounds in the units of these.
_SCALES = ("user_objective_scale", "user_cost_scale", "user_bound_scale")


def harmless(options: Mapping[str, Any], family: str | None) -> dict[str, Any]:
    """The options that can be passed on. There is a warning for each that would have done harm."""
    kept = {}
    for name, value in options.items():
        is_unsafe = name.lower().startswith(_UNSAFE.get(family or "", ()))
        if family == "highs":
            probe = highspy.Highs()
            probe.silent()
            usual: Any = probe.getOptionValue(name)[1]
            if probe.setOptionValue(name, value) == highspy.HighsStatus.kError:
                warn(f"HiGHS refuses the option {name}={value!r}, so it has no effect.")
                continue
            given: Any = probe.getOptionValue(name)[1]
            is_unsafe = (
                given > usual if name.endswith("tolerance") else is_unsafe and given != usual
            )
        if is_unsafe:
            warn(f"The option {name}={value!r} could falsify the optimum, so it has no effect.")
        elif name not in _SCALES:
            kept[name] = value
    return kept
