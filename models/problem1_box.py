"""Problem 1: supply and demand may each move by 30% on the stressed RTS-96."""

import kopt_pyomo as kopt

network = kopt.load("rts96").stressed(0.9)
result = kopt.optimize(network, kopt.Box(alpha=0.3))
print(result)
