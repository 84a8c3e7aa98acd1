"""Bytes between numbered endpoints. Nothing here knows of blocks."""

__all__: list[str] = []
