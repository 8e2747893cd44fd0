"""Errors, checks, the pytree base, rounding, compiling and plotting helpers."""
