from ._choice import choose_engine as choose_engine
from ._engine import Engine as Engine
from ._engine import Score as Score
from ._engine import Spectra as Spectra
