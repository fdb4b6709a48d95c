"""Keep 99% of ‖ω‖² while any node may inject. The problem is not convex, so try several starts."""

import kopt_pyomo as kopt

network = kopt.load("rts96").stressed(0.9)
print(kopt.optimize(network, kopt.EuclideanNorm(fraction=0.99), starts=4, seed=0))
