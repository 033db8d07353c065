"""Log-space functions, exact derivatives and the batched optimiser. Knows no statistics."""
