"""A square matrix that is diagonal but for a few blocks. With many plain columns, a dense one would cost their cube."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class BlockDiagonal:
    diagonal: np.ndarray  # the blocks take its place in their own lines
    blocks: list[tuple[slice, np.ndarray]]

    __array_ufunc__ = None  # so that an array on the left leaves the product to `__rmatmul__`

    @property
    def T(self) -> "BlockDiagonal":
        return BlockDiagonal(self.diagonal, [(own, block.T) for own, block in self.blocks])

    def block(self, own: slice) -> np.ndarray:
        return next((block for lines, block in self.blocks if lines == own), np.diag(self.diagonal[own]))

    def with_block(self, own: slice, block: np.ndarray) -> "BlockDiagonal":
        return BlockDiagonal(self.diagonal, [*(each for each in self.blocks if each[0] != own), (own, block)])

    def squared(self) -> "BlockDiagonal":
        """Entry by entry."""
        return BlockDiagonal(self.diagonal**2, [(own, block**2) for own, block in self.blocks])

    def __matmul__(self, other: np.ndarray) -> np.ndarray:
        return (other.T @ self.T).T

    def __rmatmul__(self, other: np.ndarray) -> np.ndarray:
        product = other * self.diagonal
        for own, block in self.blocks:
            product[..., own] = other[..., own] @ block
        return product
