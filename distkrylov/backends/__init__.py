"""The only code that knows where rows live. The files here are the seam, and each package is one side of it."""

from .backend import Backend
from .layout import Block, Layout
from .level import Level
from .operator import Operator
from .resource import Resource
from .solver import Solver

__all__ = ["Backend", "Block", "Layout", "Level", "Operator", "Resource", "Solver"]
