"""One-unit changes to a graph."""

from dataclasses import dataclass

from .._typing import Array, Sparse


@dataclass(frozen=True)
class Additions:
    """How each of several new units would join a graph if it came alone.

    Attributes
    ----------
    base
        Raw links among the n old units.
    out, into
        Row t holds the links from new unit t to the old ones, and from them to it.
    displaced
        Under k nearest neighbours: the neighbour that each old unit gives up when it gains one.
    """

    base: Sparse
    out: Sparse
    into: Sparse
    displaced: Array | None = None

    @classmethod
    def from_joint(cls, joint: Sparse, n: int) -> "Additions":
        """Split the links among n old units and the new ones, if no link depends on which other units are present."""
        return cls(base=joint[:n][:, :n], out=joint[n:][:, :n], into=joint[:n][:, n:].T.tocsr())

    def take(self, rows: Array | slice) -> "Additions":
        """The additions of these new units only."""
        return Additions(self.base, self.out[rows], self.into[rows], self.displaced)
