"""The classes that users hold. Files named for methods are mixins that they share."""

from lbsurv.results.fitted import Results

__all__ = ["Results"]
