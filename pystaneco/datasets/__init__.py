"""Real data sets: embedded, found under $PYSTANECO_DATA, or downloaded once and cached."""

from pystaneco.datasets._loading import Dataset, available, load

__all__ = ["Dataset", "available", "load"]
