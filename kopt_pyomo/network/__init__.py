"""The validated network, and the sparse factors of its Laplacian."""

from .arrays import Floats, Ints, Mask
from .branches import NewBranches
from .limits import Limits
from .network import BranchRef, Network, check_network

__all__ = [
    "BranchRef",
    "Floats",
    "Ints",
    "Limits",
    "Mask",
    "Network",
    "NewBranches",
    "check_network",
]
