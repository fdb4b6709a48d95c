"""Optimise the synchronisation stability λ₂ of a power grid with Pyomo and IPOPT."""

import lazy_loader

from .solvers import registration

# The public names stand in the stub. They load on first use, which keeps `kopt --help` instant.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("__version__", "egret", "plots")]

registration.register_when_pyomo_loads()
