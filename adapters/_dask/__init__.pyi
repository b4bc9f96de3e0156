from ._cluster import dask_client as dask_client
from ._cluster import spread as spread
