"""Problem 2: only generators move, within their limits, and the answer goes back to pandapower."""

import pandapower as pp

import kopt_pyomo as kopt

network = kopt.load("case118")
result = kopt.optimize(network, kopt.FixedDemand(alpha=0.3), respect_limits=True)
print(result)

net = result.to_pandapower()
pp.rundcpp(net, numba=False)
print(f"\npandapower's largest line flow: {net.res_line.p_from_mw.abs().max():.1f} MW")
