"""How the maximum is found. docs/global_search.md names the file of each step."""
