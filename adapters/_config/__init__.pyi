from ._config import load_settings as load_settings
from ._sed_config import Channel as Channel
from ._sed_config import SedConfig as SedConfig
from ._sed_config import load_sed_config as load_sed_config
from ._sed_config import parse_sed_config as parse_sed_config
from ._starter import starter_config as starter_config
from ._starter import take_sample as take_sample
