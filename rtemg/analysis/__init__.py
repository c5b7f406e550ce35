"""Stored recordings through the engine: one into memory or a folder, or a batch of them."""

from rtemg.analysis.memory import Analysis, analyze

__all__ = ["Analysis", "analyze"]
