"""The classes that users hold, with their summaries and tables. They tie values to plots."""

from lbsurv.results.fitted import Results

__all__ = ["Results"]
