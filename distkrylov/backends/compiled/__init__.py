"""Products and multigrid levels in the compiled loops, for either back end."""
