"""The options that a net stores for `runpp` in `user_pf_options`."""

from __future__ import annotations

import inspect
from typing import Any

from ...errors import InputError, check_choice, check_number

#: The options that pandapower's converter applies to the branches for us, with their defaults.
CONVERTED = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2.0,
    "trafo3w_losses": "hv",
    "trafo_model": "t",
}
#: These we follow too, or else refuse where they would act.
READ = CONVERTED | {
    "distributed_slack": False,
    "enforce_p_lims": False,
    "q_lim_default": float("inf"),
    "run_control": False,
    "tdpf": False,
    "voltage_depend_loads": True,
}
#: These steer pandapower's solver or its reports. `reactive_limits` stands for enforce_q_lims.
HARMLESS = """ac algorithm check_connectivity copy_constraints_to_ppc delta delta_q enforce_q_lims
init init_results init_va_degree init_vm_pu lightsim2grid max_iteration mode numba only_v_results
p_lim_default permc_spec recycle tdpf_delay_s tdpf_update_r_theta tolerance_mva trafo_loading
use_umfpack v_debug"""


def option(net: Any, name: str) -> Any:
    return (net.get("user_pf_options") or {}).get(name, READ[name])


def check_options(net: Any, where: str) -> None:
    """Refuse a bad value, and an option of a later `runpp`. Other keys mean nothing to it."""
    import pandapower as pp

    if not isinstance(stored := net.get("user_pf_options") or {}, dict):
        raise InputError(f"{where}: user_pf_options is damaged")
    known = {*READ, *HARMLESS.split()}
    for name, parameter in inspect.signature(pp.runpp).parameters.items():
        if name not in known and stored.get(name, parameter.default) != parameter.default:
            raise InputError(f"{where}: the option {name} in user_pf_options is not supported")
    check_choice(f"trafo_model of {where}", option(net, "trafo_model"), ("t", "pi"))
    side = str(option(net, "trafo3w_losses")).lower()
    check_choice(f"trafo3w_losses of {where}", side, ("hv", "mv", "lv", "star"))
    for name in stored.keys() & {"switch_rx_ratio", "q_lim_default"}:
        check_number(f"{where}: {name}", stored[name], at_least=0)
