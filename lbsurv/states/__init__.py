"""Models with several ways to leave a state: so far, failure modes."""
