"""A mesh keeps a live average with no coordinator. docs/mesh.md says how it works."""

from .mesh import Mesh

__all__ = ["Mesh"]
