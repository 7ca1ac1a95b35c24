from .parquet import ParquetTable as ParquetTable
from .parquet import holds_tensor as holds_tensor
from .parquet import read_parquet_tensor as read_parquet_tensor
