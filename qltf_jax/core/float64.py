"""Turns JAX's 64-bit mode on, unless the user has chosen for themselves."""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
