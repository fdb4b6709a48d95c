"""Keep a subsolver's options from changing the optimum, or what its bound means."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import highspy

from ...errors import warn

#: How the names start of HiGHS's options that cut points off or change the problem.
_UNSAFE_IN_HIGHS = (
    *("objective_bound", "objective_target", "solve_relaxation"),
    *("infinite_", "small_matrix_value", "large_matrix_value"),
)
#: These solvers can be told to maximise, or to skip work, in many spellings. So only the options
#: that steer their search, their limits and their logs are passed on.
_SAFE = {
    "cbc": "sec|time|thread|s?log|pres|prep|random|maxn|maxs|maxit|strat|strong|node|scal|"
    "pass|trust|feas|rins|rens|div|round|greedy|prox|comb|.*cuts|.*heur",
    "glpk": "tmlim|memlim|log|seed|(no)?(presol|scale|intopt)|primal|dual|exact|xcheck|std|adv|"
    "first|last|mostf|drtom|pcost|dfs|bfs|best|fpump|proxy|gomory|mir|cover|clique|cuts",
    "ipopt": "max_|print_|file_|output_|sb|linear_|ma[0-9]|mumps_|pardiso|hsllib|mu_strategy|"
    "mu_init|warm_start|mehrotra",
}
#: Any other solver's options are judged by their words.
_UNSAFE = "cutoff|stop|tol|sense|objdiff|objscale|limits/(primal|dual)"
#: The search scales its own copy, and HiGHS would report its bounds in the units of these.
_SCALES = ("user_objective_scale", "user_cost_scale", "user_bound_scale")


def harmless(options: Mapping[str, Any], family: str | None) -> dict[str, Any]:
    """The options that can be passed on. There is a warning for each that would have done harm."""
    kept = {}
    for name, value in options.items():
        if family == "highs":
            probe = highspy.Highs()
            probe.silent()
            usual: Any = probe.getOptionValue(name)[1]
            if probe.setOptionValue(name, value) == highspy.HighsStatus.kError:
                warn(f"HiGHS refuses the option {name}={value!r}, so it has no effect.")
                continue
            given: Any = probe.getOptionValue(name)[1]
            is_changed = name.startswith(_UNSAFE_IN_HIGHS) and given != usual
            is_unsafe = given > usual if name.endswith("tolerance") else is_changed
        elif family in _SAFE:
            is_unsafe = not re.match(_SAFE[family], name, re.IGNORECASE)
        else:
            is_unsafe = bool(re.search(_UNSAFE, name, re.IGNORECASE))
        if is_unsafe:
            warn(f"The option {name}={value!r} could falsify the optimum, so it has no effect.")
        elif name not in _SCALES:
            kept[name] = value
    return kept
