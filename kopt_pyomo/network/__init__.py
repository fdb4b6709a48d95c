"""The validated network, and the sparse factors of its Laplacian."""

from .arrays import Complexes, Floats, Ints, Mask
from .branches import NewBranches
from .limits import Limits
from .machines import Machines
from .network import BranchRef, Network, check_network

__all__ = [
    "BranchRef",
    "Complexes",
    "Floats",
    "Ints",
    "Limits",
    "Machines",
    "Mask",
    "Network",
    "NewBranches",
    "check_network",
]
