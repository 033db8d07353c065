"""The regularised incomplete beta function from logit to logit, with exact derivatives.

One tail is written as y^p (1 - y)^q R / B(p, q), so nothing underflows. R comes from its power
series in the smaller of x and 1 - x, whose coefficients all rows share; beyond the bulk of the
distribution, where that series is slow, Gauss-Laguerre quadrature gives the opposite tail.
The kernel has its own way to R (`kernel/beta.py`), which is taken wherever the kernel runs.
Each routine returns R and then its derivatives by p, q, pp, pq and qq on a first axis.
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
_USUAL_LENGTHS = np.array([16, 24, 36, 54, 80, 128, 256, 512])
_ALL_LENGTHS = np.r_[_USUAL_LENGTHS, 2 ** np.arange(10, 17)]
_TOO_MANY, _LOG_ROUNDING = 1 << 18, np.log(1e-15)
_ROWS_AT_ONCE, _MOST_CELLS = 4096, 300_000
# Costs, in powers of one row: of a term's coefficients, and of the overhead of one more call.
_COEFFICIENT_CELLS, _CELLS_OF_A_CALL = 60, 100_000
_MOST_GROUPS = 12


def _log_with_derivatives(value: Value, *derivatives: Value) -> list[Value]:
    """Turn a positive function and its derivatives into its log and the log's derivatives."""
    if not derivatives:
        return [np.log(value)]
    p, q, pp, pq, qq = (derivative / value for derivative in derivatives)
    return [np.log(value), p, q, pp - p * p, pq - p * q, qq - q * q]


def _terms_needed(top: Array, shapes: Array, lengths: Array) -> Array:
    """For each member of the batch, a length at which both series have fallen below rounding."""
    last = lengths[:, None, None] - 1.0
    log_terms = special.betaln(shapes + 1, last) + last * np.log(top)
    log_terms -= special.betaln(shapes.sum(1, keepdims=True), last)
    # The terms rise, if at all, before they fall; the first is 1 on this scale.
    highest = np.maximum.accumulate(np.maximum(log_terms, 0.0))
    too_short = (log_terms > highest + _LOG_ROUNDING).any(2)
    return np.where(too_short, _TOO_MANY, lengths[:, None]).min(0)


def _coefficients(top: Array, shapes: Array, n_terms: int, n_parts: int) -> Array:
    """(batch, side, part, term): the series and its derivatives, in powers of y / top."""
    index = np.arange(n_terms)
    falling = 1 / (shapes[:, :, None] + index)
    rising = shapes.sum(1)[:, None, None] + (index - 1.0)
    ratios = rising * falling * top[:, :, None]
    ratios[:, :, 0] = falling[:, :, 0]
    terms = ratios.cumprod(-1)[:, :, None]
    if n_parts == 1:
        return terms
    inverse = 1 / rising
    inverse[:, :, 0] = 0.0
    by_q, by_qq = inverse.cumsum(-1), -(inverse * inverse).cumsum(-1)
    by_p = by_q - falling.cumsum(-1)
    factors = np.empty((len(top), 2, n_parts, n_terms))
    factors[:, :, 0], factors[:, :, 1], factors[:, :, 2] = 1.0, by_p, by_q
    factors[:, :, 3] = by_p * by_p + by_qq + (falling * falling).cumsum(-1)
    factors[:, :, 4] = by_p * by_q + by_qq
    factors[:, :, 5] = by_q * by_q + by_qq
    factors *= terms
    return factors


def _truncated_sums(
    step: Array, lower: Array, top: Array, shapes: Array, needed: Array, n_parts: int
) -> Array:
    """The sums for `step` = y / top, with members of like length taken together."""
    (batch, rows), n_terms = step.shape, int(needed.max())
    row_cells, short = rows + _COEFFICIENT_CELLS, 2 * needed <= n_terms
    wasted = (n_terms - needed[short]).sum() * row_cells
    if wasted > _CELLS_OF_A_CALL or (batch > 1 and batch * row_cells * n_terms > _MOST_CELLS):
        first = short if short.any() else np.arange(batch) < batch // 2
        sums = np.empty((n_parts, batch, rows))
        for part in (first, ~first):
            sums[:, part] = _truncated_sums(
                step[part], lower[part], top[part], shapes[part], needed[part], n_parts
            )
        return sums
    if n_terms == _TOO_MANY:
        return np.full((n_parts, batch, rows), np.nan)
    powers = powers_of(step, n_terms)
    coefficients = _coefficients(top, shapes, n_terms, n_parts).reshape(batch, -1, n_terms)
    both = (coefficients @ powers.transpose(1, 0, 2)).transpose(1, 0, 2)
    return np.where(lower, both[:n_parts], both[n_parts:][SWAP_SHAPES[:n_parts]])


def _series_sums(y: Array, lower: Array, shapes: Array, n_parts: int) -> Array:
    """R and its derivatives by a and b, for y (batch, rows) and shapes (batch, 2)."""
    # Scaling by each side's largest argument keeps the coefficients in range.
    top = np.empty(shapes.shape)
    top[:, 0], top[:, 1] = (y * lower).max(1), (y * ~lower).max(1)
    step = np.where(y > 0, y / np.where(lower, top[:, :1], top[:, 1:]), 0.0)
    needed = _terms_needed(top, shapes, _USUAL_LENGTHS)
    if (slow := needed == _TOO_MANY).any():
        needed[slow] = _terms_needed(top[slow], shapes[slow], _ALL_LENGTHS)
    return _truncated_sums(step, lower, top, shapes, needed, n_parts)


def _quadrature_sums(odds: Array, p: Array, q: Array, n_parts: int) -> Array:
    """R and its derivatives by p and q, for flat arrays with y = odds / (1 + odds)."""
    decay = p - (q - 1) * odds
    s = _NODES[:, None] / decay
    log_ratio = np.log1p(-odds * np.expm1(-s))
    integrand = np.exp((q - 1) * (log_ratio - odds * s))
    parts = [integrand]
    if n_parts > 1:
        by_p, by_q = -s * integrand, log_ratio * integrand
        parts += [by_p, by_q, -s * by_p, -s * by_q, log_ratio * by_q]
    return np.stack([_WEIGHTS @ part for part in parts]) * ((1 + odds) / decay)


def _remainder(logit: Array, a: Array, b: Array, n_parts: int) -> tuple[Array, Array]:
    """Which tail was taken, and R with derivatives by a and b. Shapes are (batch, 1)."""
    if logit.shape[1] > _ROWS_AT_ONCE:
        halves = [_remainder(half, a, b, n_parts) for half in np.array_split(logit, 2, 1)]
        tails, remainders = zip(*halves, strict=True)
        return np.concatenate(tails, -1), np.concatenate(remainders, -1)
    lower, odds = logit < 0, np.exp(-np.abs(logit))
    p, q = np.where(lower, a, b), np.where(lower, b, a)
    beyond = q * odds > p + 3 + np.sqrt(8 * p)
    y = np.where(beyond | np.isnan(odds), 0.0, odds / (1 + odds))
    sums = _series_sums(y, lower, np.concatenate([a, b], 1), n_parts)
    if beyond.any():
        far = _quadrature_sums(1 / odds[beyond], q[beyond], p[beyond], n_parts)
        sums[:, beyond] = np.where(lower[beyond], far[SWAP_SHAPES[:n_parts]], far)
    return lower != beyond, sums


def _any_layout(x: Array, p: Array, q: Array, n_parts: int) -> tuple[Array, Array]:
    """`_remainder`, with the elements that share their shapes laid out as rows."""
    shape = x.shape
    if p.size == q.size == 1:
        layout, shapes_layout = (1, -1), (1,) * x.ndim
    elif p.shape[-1:] in ((), (1,)) and q.shape[-1:] in ((), (1,)):
        layout, shapes_layout = (-1, shape[-1]), (*shape[:-1], 1)
    else:
        p, q = np.broadcast_to(p, shape), np.broadcast_to(q, shape)
        layout, shapes_layout = (-1, 1), shape
        # Shapes that depend on a factor take few values.
        _, first, group = np.unique((p + 1j * q).reshape(-1, shape[-1]).sum(0), True, True)
        if len(first) <= _MOST_GROUPS and all((v == v[..., first[group]]).all() for v in (p, q)):
            is_lower, remainder = np.empty(shape, bool), np.empty((n_parts, *shape))
            for number, column in enumerate(first):
                rows = group == number
                is_lower[..., rows], remainder[..., rows] = _any_layout(
                    x[..., rows], p[..., [column]], q[..., [column]], n_parts
                )
            return is_lower, remainder
    a, b = (np.broadcast_to(v, shapes_layout).reshape(-1, 1) for v in (p, q))
    is_lower, remainder = _remainder(x.reshape(layout), a, b, n_parts)
    return is_lower.reshape(shape), remainder.reshape(n_parts, *shape)


def _traced_remainder(x: Symbol, a: Value, b: Value, n_parts: int) -> tuple[Value, list[Value]]:
    """`_remainder`, by an instruction of the kernel."""
    lower, trace = x < 0, x.trace
    name = "beta_remainder" if n_parts == 1 else "beta_derivatives"
    found = trace.apply(name, np.exp(-abs(x)), np.where(lower, a, b), np.where(lower, b, a))
    beyond, *parts = (trace.apply("result", found, detail=i) for i in range(n_parts + 1))
    return lower != beyond, [
        parts[i] if i == j else np.where(lower, parts[i], parts[j])
        for i, j in enumerate(SWAP_SHAPES[:n_parts])
    ]


def _program(n_parts: int) -> Program | None:
    def formula(trace: Trace) -> list[Value]:
        x, a, b = (trace.parameter() for _ in range(3))
        is_lower, sums = _traced_remainder(x, a, b, n_parts)
        return [is_lower, *sums]

    return program_for(("incomplete beta", n_parts), formula)


def _of_arrays(x: Array, a: Array, b: Array, n_parts: int) -> tuple[Array, Array]:
    """`_remainder` for any shapes, by the kernel if there is one. `x` has the full shape."""
    if (program := _program(n_parts)) is None:
        return _any_layout(x, a, b, n_parts)
    found = program(np.stack(np.broadcast_arrays(x, a, b), -1).reshape(-1, 3))
    return found[:, 0].reshape(x.shape) > 0, found.T[1:].reshape(n_parts, *x.shape)


def logit_betainc(logit: Value, a: Value, b: Value) -> Value:
    """logit(I_x(a, b)) as a function of logit(x)."""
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
        is_lower, sums = _of_arrays(np.broadcast_to(x, shape), p, q, n_parts)
    remainder = _log_with_derivatives(*sums)
    common = np.log1p(np.exp(-np.abs(x)))
    log_x, log_rest = np.minimum(x, 0) - common, np.minimum(-x, 0) - common

    def partials() -> Partials:
        slope = np.where(is_lower, 1.0, -1.0) * np.exp(-remainder[0])
        second_derivative = slope * (p * np.exp(log_rest) - q * np.exp(log_x) - slope)
        if n_parts == 1:
            return (slope, 0.0, 0.0), ((0, 0, second_derivative),)
        _, by_a, by_b, by_aa, by_ab, by_bb = remainder
        mixed = (0, 1, -slope * by_a), (0, 2, -slope * by_b)
        shapes = (1, 1, by_aa), (1, 2, by_ab), (2, 2, by_bb)
        return (slope, log_x + by_a, log_rest + by_b), ((0, 0, second_derivative), *mixed, *shapes)

    integral = combine((logit, a, b), p * log_x + q * log_rest + remainder[0], partials)
    return logit_from_tail(integral - log_beta(a, b), is_lower)
