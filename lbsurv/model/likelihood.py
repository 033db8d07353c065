"""What every likelihood offers, whether or not it comes from a family of lifetimes."""

from typing import Protocol

from lbsurv.numerics.autodiff import Array


class Likelihood(Protocol):
    """A weighted log-likelihood of a vector theta of k parameters.

    `value` and `derivatives` take a batch of thetas (batch, k), as the optimiser does. If the
    likelihood holds several samples, `samples` says which of them each theta belongs to.
    """

    def value(self, theta: Array, samples: Array | None = None) -> Array:
        """The log-likelihood (batch,), which is -inf where it is not defined."""

    def derivatives(self, theta: Array, samples: Array | None = None) -> tuple[Array, Array, Array]:
        """The value (batch,), the score (batch, k) and the Hessian (batch, k, k)."""

    def score_by_row(self, theta: Array) -> Array:
        """For one theta (k,), each row's part of the score (rows, k). The parts of rows that
        depend on each other need only have the right sum."""
