"""The fused kernels work in float32."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from surrogate.assimilation.compiled import vectors

Array = NDArray[np.float32]
WIDTH, WIDE = vectors.BYTES // 4, vectors.WIDE_BYTES // 4
"""The entries of a vector, and of a wide one."""
padded = partial(vectors.padded, dtype=np.float32)
