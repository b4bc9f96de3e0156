from ._formats import is_theory as is_theory
from ._formats import read_theory as read_theory
