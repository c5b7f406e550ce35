"""Recordings that are stored as separate sweeps, each the response to one stimulus."""
