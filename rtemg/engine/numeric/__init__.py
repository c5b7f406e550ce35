"""Arithmetic and buffers that the stages share."""
