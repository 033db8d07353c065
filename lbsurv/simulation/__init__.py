"""Drawing lifetimes from a fit, and observing them as the data were observed."""
