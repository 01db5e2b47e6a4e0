"""The declaration of a model, and its checks."""

from stochepi.model.declaration import Model
from stochepi.model.table import Table

__all__ = ["Model", "Table"]
