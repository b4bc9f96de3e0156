from ._choice import make_tracker as make_tracker
from ._mdc import fit_mdcs as fit_mdcs
