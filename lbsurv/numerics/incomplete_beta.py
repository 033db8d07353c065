"""The regularised incomplete beta function from logit to logit, with exact derivatives.

One tail is written as y^p (1 - y)^q R / B(p, q), so nothing underflows. The remainder R comes from
its hypergeometric power series in the smaller of x and 1 - x, whose coefficients all rows share;
beyond the bulk of the distribution, where that series is slow, Gauss-Laguerre quadrature gives the
opposite tail. The kernel has its own way to R (`kernel/beta.py`), which is taken wherever it runs.

The shapes (p, q) are (a, b) for the lower tail and (b, a) for the upper. The routines return
`n_parts` arrays on a first axis: R alone, or R and its derivatives by p, q, pp, pq and qq.
"""

import numpy as np
from scipy import special

from lbsurv.kernel.instructions import SWAP_SHAPES
from lbsurv.kernel.program import Program, program_for
from lbsurv.kernel.tracing import Symbol, Trace
from lbsurv.numerics.autodiff import Array, Partials, Value, Variable, combine, value_of
from lbsurv.numerics.logspace import log_beta, logit_from_tail
from lbsurv.numerics.series import powers_of

_NODES, _WEIGHTS = (part[:23] for part in special.roots_laguerre(32))  # the rest weigh < 1e-19
# The numbers of terms at which a series may be cut. The longer ones are tried only if need be.
_USUAL_LENGTHS = np.array([16, 24, 36, 54, 80, 128, 256, 512])
_ALL_LENGTHS = np.r_[_USUAL_LENGTHS, 2 ** np.arange(10, 17)]
# Stands for the length of a series that has not converged at any of those.
_TOO_MANY = 1 << 18
# A term this far below the largest, on the log scale, is lost in rounding.
_LOG_ROUNDING = np.log(1e-15)
# Caps on the rows, and on the table of their powers, that are computed at once.
_ROWS_AT_ONCE = 4096
_MOST_CELLS = 300_000
# The cost of a term's coefficients, in powers of one row.
_COEFFICIENT_CELLS = 60
# The overhead of one more call, in the same unit.
_CELLS_OF_A_CALL = 100_000
# Up to this many distinct pairs of shapes are each given a series of their own.
_MOST_GROUPS = 12


def _log_with_derivatives(value: Value, *derivatives: Value) -> list[Value]:
    """Turn a positive function and its derivatives into its log and the log's derivatives."""
    if not derivatives:
        return [np.log(value)]
    by_p, by_q, by_pp, by_pq, by_qq = (derivative / value for derivative in derivatives)
    return [
        np.log(value),
        by_p,
        by_q,
        by_pp - by_p * by_p,
        by_pq - by_p * by_q,
        by_qq - by_q * by_q,
    ]


def _terms_needed(largest_y: Array, shapes: Array, lengths: Array) -> Array:
    """Return for each member of the batch the least of the `lengths` that both its series need.

    `largest_y` and `shapes` are (batch, 2), with a column for each tail.
    """
    last = lengths[:, None, None] - 1.0
    log_terms = special.betaln(shapes + 1, last) + last * np.log(largest_y)
    log_terms -= special.betaln(shapes.sum(1, keepdims=True), last)
    # The terms rise, if at all, before they fall; the first is 1 on this scale.
    highest = np.maximum.accumulate(np.maximum(log_terms, 0.0))
    too_short = (log_terms > highest + _LOG_ROUNDING).any(2)
    return np.where(too_short, _TOO_MANY, lengths[:, None]).min(0)


def _coefficients(largest_y: Array, shapes: Array, n_terms: int, n_parts: int) -> Array:
    """Return the coefficients of the series and of its derivatives, in powers of y / largest_y.

    The result has the shape (batch, tail, part, term).
    """
    index = np.arange(n_terms)
    falling = 1 / (shapes[:, :, None] + index)
    rising = shapes.sum(1)[:, None, None] + (index - 1.0)
    ratios = rising * falling * largest_y[:, :, None]
    ratios[:, :, 0] = falling[:, :, 0]
    terms = ratios.cumprod(-1)[:, :, None]
    if n_parts == 1:
        return terms
    inverse = 1 / rising
    inverse[:, :, 0] = 0.0
    # These are derivatives of the log of each term.
    by_q = inverse.cumsum(-1)
    by_qq = -(inverse * inverse).cumsum(-1)
    by_p = by_q - falling.cumsum(-1)
    factors = np.empty((len(largest_y), 2, n_parts, n_terms))
    factors[:, :, 0] = 1.0
    factors[:, :, 1] = by_p
    factors[:, :, 2] = by_q
    factors[:, :, 3] = by_p * by_p + by_qq + (falling * falling).cumsum(-1)
    factors[:, :, 4] = by_p * by_q + by_qq
    factors[:, :, 5] = by_q * by_q + by_qq
    factors *= terms
    return factors


def _truncated_sums(
    scaled_y: Array, lower: Array, largest_y: Array, shapes: Array, needed: Array, n_parts: int
) -> Array:
    """Sum the series in `scaled_y` = y / largest_y, and return (n_parts, batch, rows).

    `needed` is each member's number of terms. The batch is split where summing every member to
    the greatest length would waste too much work or take too much memory.
    """
    batch, n_rows = scaled_y.shape
    n_terms = int(needed.max())
    cells_per_term = n_rows + _COEFFICIENT_CELLS
    is_short = 2 * needed <= n_terms
    wasted = (n_terms - needed[is_short]).sum() * cells_per_term
    is_too_large = batch > 1 and batch * cells_per_term * n_terms > _MOST_CELLS
    if wasted > _CELLS_OF_A_CALL or is_too_large:
        in_first = is_short if is_short.any() else np.arange(batch) < batch // 2
        sums = np.empty((n_parts, batch, n_rows))
        for part in (in_first, ~in_first):
            sums[:, part] = _truncated_sums(
                scaled_y[part], lower[part], largest_y[part], shapes[part], needed[part], n_parts
            )
        return sums
    if n_terms == _TOO_MANY:
        return np.full((n_parts, batch, n_rows), np.nan)
    powers = powers_of(scaled_y, n_terms)
    coefficients = _coefficients(largest_y, shapes, n_terms, n_parts).reshape(batch, -1, n_terms)
    both_tails = (coefficients @ powers.transpose(1, 0, 2)).transpose(1, 0, 2)
    return np.where(lower, both_tails[:n_parts], both_tails[n_parts:][SWAP_SHAPES[:n_parts]])


def _series_sums(y: Array, lower: Array, shapes: Array, n_parts: int) -> Array:
    """Return R and its derivatives by a and b, for y (batch, rows) and shapes (batch, 2)."""
    # Scaling by each tail's largest argument keeps the coefficients in range.
    largest_y = np.empty(shapes.shape)
    largest_y[:, 0] = (y * lower).max(1)
    largest_y[:, 1] = (y * ~lower).max(1)
    scaled_y = np.where(y > 0, y / np.where(lower, largest_y[:, :1], largest_y[:, 1:]), 0.0)
    needed = _terms_needed(largest_y, shapes, _USUAL_LENGTHS)
    slow = needed == _TOO_MANY
    if slow.any():
        needed[slow] = _terms_needed(largest_y[slow], shapes[slow], _ALL_LENGTHS)
    return _truncated_sums(scaled_y, lower, largest_y, shapes, needed, n_parts)


def _quadrature_sums(odds: Array, p: Array, q: Array, n_parts: int) -> Array:
    """Return R and its derivatives by p and q, by Gauss-Laguerre quadrature.

    The arrays are flat, and y = odds / (1 + odds).
    """
    decay = p - (q - 1) * odds
    s = _NODES[:, None] / decay
    log_ratio = np.log1p(-odds * np.expm1(-s))
    integrand = np.exp((q - 1) * (log_ratio - odds * s))
    parts = [integrand]
    if n_parts > 1:
        by_p = -s * integrand
        by_q = log_ratio * integrand
        parts += [by_p, by_q, -s * by_p, -s * by_q, log_ratio * by_q]
    return np.stack([_WEIGHTS @ part for part in parts]) * ((1 + odds) / decay)


def _remainder(logit: Array, a: Array, b: Array, n_parts: int) -> tuple[Array, Array]:
    """Return where the lower tail was taken, and R with its derivatives by a and b.

    `logit` is (batch, rows), and a and b are (batch, 1).
    """
    if logit.shape[1] > _ROWS_AT_ONCE:
        halves = [_remainder(half, a, b, n_parts) for half in np.array_split(logit, 2, 1)]
        tails, remainders = zip(*halves, strict=True)
        return np.concatenate(tails, -1), np.concatenate(remainders, -1)
    lower = logit < 0
    odds = np.exp(-np.abs(logit))
    p, q = np.where(lower, a, b), np.where(lower, b, a)
    beyond_bulk = q * odds > p + 3 + np.sqrt(8 * p)
    y = np.where(beyond_bulk | np.isnan(odds), 0.0, odds / (1 + odds))
    sums = _series_sums(y, lower, np.concatenate([a, b], 1), n_parts)
    if beyond_bulk.any():
        far = _quadrature_sums(1 / odds[beyond_bulk], q[beyond_bulk], p[beyond_bulk], n_parts)
        sums[:, beyond_bulk] = np.where(lower[beyond_bulk], far[SWAP_SHAPES[:n_parts]], far)
    return lower != beyond_bulk, sums


def _remainder_in_numpy(x: Array, a: Array, b: Array, n_parts: int) -> tuple[Array, Array]:
    """Act as `_remainder` on any arrays, by laying out as rows the elements that share a and b."""
    shape = x.shape
    if a.size == b.size == 1:
        x_layout = (1, -1)
        shapes_layout = (1,) * x.ndim
    elif a.shape[-1:] in ((), (1,)) and b.shape[-1:] in ((), (1,)):
        x_layout = (-1, shape[-1])
        shapes_layout = (*shape[:-1], 1)
    else:
        a, b = np.broadcast_to(a, shape), np.broadcast_to(b, shape)
        by_groups = _remainder_by_groups(x, a, b, n_parts)
        if by_groups is not None:
            return by_groups
        x_layout = (-1, 1)
        shapes_layout = shape
    a = np.broadcast_to(a, shapes_layout).reshape(-1, 1)
    b = np.broadcast_to(b, shapes_layout).reshape(-1, 1)
    is_lower, remainder = _remainder(x.reshape(x_layout), a, b, n_parts)
    return is_lower.reshape(shape), remainder.reshape(n_parts, *shape)


def _remainder_by_groups(x: Array, a: Array, b: Array, n_parts: int) -> tuple[Array, Array] | None:
    """Act as `_remainder` if a and b take few values along the last axis, and else return None.

    Shapes that depend on a factor do take few. The three arrays have the same dimensions.
    """
    # Rows are grouped by a checksum of their shapes, and the groups are then verified.
    checksum = (a + 1j * b).reshape(-1, x.shape[-1]).sum(0)
    _, first_rows, group = np.unique(checksum, return_index=True, return_inverse=True)
    if len(first_rows) > _MOST_GROUPS:
        return None
    if not all((values == values[..., first_rows[group]]).all() for values in (a, b)):
        return None
    is_lower = np.empty(x.shape, bool)
    remainder = np.empty((n_parts, *x.shape))
    for number, first in enumerate(first_rows):
        rows = group == number
        is_lower[..., rows], remainder[..., rows] = _remainder_in_numpy(
            x[..., rows], a[..., [first]], b[..., [first]], n_parts
        )
    return is_lower, remainder


def _traced_remainder(x: Symbol, a: Value, b: Value, n_parts: int) -> tuple[Value, list[Value]]:
    """Act as `_remainder` within a trace, by recording the kernel's instruction for it."""
    trace = x.trace
    lower = x < 0
    name = "beta_remainder" if n_parts == 1 else "beta_derivatives"
    results = trace.apply(name, np.exp(-abs(x)), np.where(lower, a, b), np.where(lower, b, a))
    beyond_bulk, *by_p_and_q = (
        trace.apply("result", results, detail=i) for i in range(n_parts + 1)
    )
    is_lower = lower != beyond_bulk
    by_a_and_b = [
        by_p_and_q[i] if i == swapped else np.where(lower, by_p_and_q[i], by_p_and_q[swapped])
        for i, swapped in enumerate(SWAP_SHAPES[:n_parts])
    ]
    return is_lower, by_a_and_b


def _program(n_parts: int) -> Program | None:
    """Return the kernel's program for `_remainder`, with each element as a member of the batch."""

    def formula(trace: Trace) -> list[Value]:
        x, a, b = (trace.parameter() for _ in range(3))
        is_lower, sums = _traced_remainder(x, a, b, n_parts)
        return [is_lower, *sums]

    return program_for(("incomplete beta", n_parts), formula)


def _remainder_of_arrays(x: Array, a: Array, b: Array, n_parts: int) -> tuple[Array, Array]:
    """Act as `_remainder`, by the kernel if there is one. a and b must broadcast to x."""
    program = _program(n_parts)
    if program is None:
        return _remainder_in_numpy(x, a, b, n_parts)
    outputs = program(np.stack(np.broadcast_arrays(x, a, b), -1).reshape(-1, 3))
    is_lower = outputs[:, 0].reshape(x.shape) > 0
    return is_lower, outputs.T[1:].reshape(n_parts, *x.shape)


def logit_betainc(logit: Value, a: Value, b: Value) -> Value:
    """Return logit(I_x(a, b)) from logit(x). Any of the three arguments may be a variable."""
    x, p, q = map(value_of, (logit, a, b))
    n_parts = 6 if isinstance(a, Variable) or isinstance(b, Variable) else 1
    sums: Value
    if isinstance(x, Symbol):
        is_lower, sums = _traced_remainder(x, p, q, n_parts)
    else:
        x, p, q = (np.asarray(argument, float) for argument in (x, p, q))
        shape = np.broadcast_shapes(x.shape, p.shape, q.shape)
        if 0 in shape:
            return np.empty(shape)
        is_lower, sums = _remainder_of_arrays(np.broadcast_to(x, shape), p, q, n_parts)
    log_remainder, *by_shapes = _log_with_derivatives(*sums)
    common = np.log1p(np.exp(-np.abs(x)))
    log_x = np.minimum(x, 0) - common
    log_complement = np.minimum(-x, 0) - common

    def partials() -> Partials:
        by_x = np.where(is_lower, 1.0, -1.0) * np.exp(-log_remainder)
        by_xx = by_x * (p * np.exp(log_complement) - q * np.exp(log_x) - by_x)
        if n_parts == 1:
            return (by_x, 0.0, 0.0), ((0, 0, by_xx),)
        by_a, by_b, by_aa, by_ab, by_bb = by_shapes
        seconds = (
            (0, 0, by_xx),
            (0, 1, -by_x * by_a),
            (0, 2, -by_x * by_b),
            (1, 1, by_aa),
            (1, 2, by_ab),
            (2, 2, by_bb),
        )
        return (by_x, log_x + by_a, log_complement + by_b), seconds

    log_integral = combine((logit, a, b), p * log_x + q * log_complement + log_remainder, partials)
    return logit_from_tail(log_integral - log_beta(a, b), is_lower)
