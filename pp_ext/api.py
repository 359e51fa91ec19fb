"""The public names. Each is documented and kept in later releases; everything else is private."""

from pp_ext import networks
from pp_ext.errors import Error, Infeasible, InvalidArgument, InvalidFile, InvalidNet, NetWarning, NotConverged
from pp_ext.formats.matpower_reader import read_matpower
from pp_ext.formats.psse_reader import read_psse

__all__ = [
    "Error",
    "Infeasible",
    "InvalidArgument",
    "InvalidFile",
    "InvalidNet",
    "NetWarning",
    "NotConverged",
    "networks",
    "read_matpower",
    "read_psse",
]
