"""How the maximum is found. docs/search.md names the file of each step."""
