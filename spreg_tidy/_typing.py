"""Type aliases shared by every layer."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Evaluated: TypeAlias = Any  # whatever part of a formula evaluates to
FilePath: TypeAlias = str | os.PathLike[str]
Json: TypeAlias = Any  # what `json.loads` gives
Scope: TypeAlias = Mapping[str, Any]  # the variables that a formula may use, by name
Seed: TypeAlias = "int | np.random.Generator | None"
Sparse: TypeAlias = Any  # a scipy.sparse array, CSR unless said otherwise
