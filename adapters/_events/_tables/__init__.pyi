from ._binary import Hdf5TableReader as Hdf5TableReader
from ._binary import ParquetReader as ParquetReader
from ._text import TextReader as TextReader
