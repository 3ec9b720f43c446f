from .files.flows import FlowTable as FlowTable
from .files.flows import read_flows as read_flows
from .topology.builders import clique_complex as clique_complex
from .topology.builders import from_incidence as from_incidence
from .topology.builders import from_simplices as from_simplices
from .topology.geometric import delaunay_complex as delaunay_complex
from .topology.geometric import random_complex as random_complex
from .topology.geometric import rips_complex as rips_complex
from .topology.labelling import align as align
from .topology.labelling import simplices as simplices
from .topology.labelling import with_weights as with_weights
from .topology.record import Complex as Complex
from .topology.stacking import stack as stack

__version__: str
