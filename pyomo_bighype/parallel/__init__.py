"""Everything about MPI. The other packages see only `numerics.ranks.Ranks`."""
