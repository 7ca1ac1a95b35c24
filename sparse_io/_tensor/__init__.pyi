from .checks import check_coords as check_coords
from .checks import check_shape as check_shape
from .convert import as_dense as as_dense
from .convert import as_tensor as as_tensor
from .kruskal import Content as Content
from .kruskal import Kruskal as Kruskal
from .tensor import MAX_DENSE_CELLS as MAX_DENSE_CELLS
from .tensor import SparseTensor as SparseTensor
