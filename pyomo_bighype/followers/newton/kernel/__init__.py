"""The KKT system of groups of like followers, compiled by Numba."""
