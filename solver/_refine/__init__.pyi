from ._lines import fit_lines as fit_lines
from ._tracker import RefinedTracker as RefinedTracker
