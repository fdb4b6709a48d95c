"""Move coupling between branches, each by at most 20%, with the total fixed."""

import kopt_pyomo as kopt

print(kopt.optimize(kopt.load("rts96"), kopt.TotalCoupling(alpha=0.2)))
