"""Streaming stages of the engine and their numba kernels."""
