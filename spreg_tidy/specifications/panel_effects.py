"""The effects of a panel. Its arrays are entities × periods × columns."""

from dataclasses import dataclass

from .._typing import Array, Sparse

EFFECTS = ("individual", "time", "twoways", "random")


def in_each_period(a: Sparse, v: Array) -> Array:
    """A matrix over entities, applied in every period."""
    return (a @ v.reshape(len(v), -1)).reshape(v.shape)


@dataclass(frozen=True)
class PanelEffects:
    """The effects that a panel model has. `kind` is one of `EFFECTS`."""

    kind: str

    @property
    def by_entity(self) -> bool:
        """Whether each entity has an effect, fixed or random."""
        return self.kind != "time"

    @property
    def by_period(self) -> bool:
        """Whether each period has a fixed effect."""
        return self.kind in ("time", "twoways")

    def removed(self, v: Array) -> Array:
        """What the effects cannot absorb. Under random effects, the part within entities."""
        v = v - v.mean(axis=1, keepdims=True) if self.by_entity else v
        return v - v.mean(axis=0) if self.by_period else v

    def beyond_fixed(self, v: Array) -> Array:
        """What fixed effects cannot absorb. Random effects leave all of it."""
        return v if self.kind == "random" else self.removed(v)
