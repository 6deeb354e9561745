"""The arguments of a track that are not arrays. Each combination of them is compiled once."""

import dataclasses

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TrackOptions:
    max_steps: int
    exclude: int
    """How many rows an epoch may drop."""
    causal: bool = False
    fits_levels: bool = False
    """Whether the levels that are None have yet to be fitted."""
    stations: int = 0
    """How many stations, or sets of stations, the jackknife leaves out in turn. Zero turns the jackknife off."""
    one_prior: bool = False
    """Whether the target is at rest and its prior has no time axis, so that the prior on its position counts once."""
    labelled: int = 0
    """How many stations have lasting errors."""
