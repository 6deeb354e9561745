"""The Cholesky factor of a block tridiagonal matrix, and the blocks of its inverse near the diagonal.

All dense products use SciPy's BLAS. NumPy has a BLAS of its own, and if the two are used in turn their threads compete.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import get_blas_funcs, get_lapack_funcs

Matrix = Float[np.ndarray, "rows columns"]

gemm, syrk, trsm = get_blas_funcs(["gemm", "syrk", "trsm"], dtype=np.float64)
potrf, potri = get_lapack_funcs(["potrf", "potri"], dtype=np.float64)


class Tridiagonal:
    """The factorisation N = RᵀR, where each block row of R has a diagonal block and one block to the right of that.

    Args:
        edges: Where each block begins, and where the last one ends.
        windows: For each block, a square over it and the next. N is their sum. Only the upper triangles are read.

    Raises:
        np.linalg.LinAlgError: If N is not positive definite.
    """

    def __init__(self, edges: Int[np.ndarray, " edges"], windows: Iterable[Matrix]) -> None:
        self.edges: list[int] = edges.tolist()
        self.diagonal: list[Matrix] = []
        self.right: list[Matrix] = []
        carried: Matrix | float = 0.0
        for size, window in zip(np.diff(edges), windows):
            root, failed = potrf(window[:size, :size] + carried)
            if failed:
                raise np.linalg.LinAlgError("the normal equations are not positive definite")
            self.diagonal.append(root)
            if len(window) > size:
                right = trsm(1.0, root, window[:size, size:], trans_a=True)
                carried = syrk(-1.0, right, 1.0, window[size:, size:], trans=True)
                self.right.append(right)

    def solve(self, columns: Matrix) -> Matrix:
        """Multiply some columns by N⁻¹."""
        parts = np.split(columns, self.edges[1:-1])
        for block, root in enumerate(self.diagonal):
            if block:
                parts[block] = gemm(-1.0, self.right[block - 1], parts[block - 1], 1.0, parts[block], True)
            parts[block] = trsm(1.0, root, parts[block], trans_a=True)
        for block, root in reversed(list(enumerate(self.diagonal))):
            if block < len(self.right):
                parts[block] = gemm(-1.0, self.right[block], parts[block + 1], 1.0, parts[block])
            parts[block] = trsm(1.0, root, parts[block])
        return np.concatenate(parts)

    def inverse_windows(self) -> Iterator[tuple[int, Matrix]]:
        """Each block's number, and N⁻¹ over it and the next, from last to first. This is Takahashi's recursion."""
        following = None
        for block, root in reversed(list(enumerate(self.diagonal))):
            upper = potri(root)[0]
            own = upper + upper.T - np.diag(np.diag(upper))
            if following is None:
                yield block, own
            else:
                gain = trsm(1.0, root, self.right[block])
                across = gemm(-1.0, gain, following)
                own = gemm(-1.0, across, gain, 1.0, own, trans_b=True)
                yield block, np.block([[own, across], [across.T, following]])
            following = own
