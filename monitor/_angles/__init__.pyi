from ._conversion import to_momentum as to_momentum
from ._directions import momenta as momenta
from ._edges import fermi_edge as fermi_edge
from ._roles import in_angles as in_angles
from ._roles import label_spectrum as label_spectrum
from ._settling import as_geometry as as_geometry
from ._settling import with_gold as with_gold
