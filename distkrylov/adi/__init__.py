"""Low-rank ADI and its shifts. `methods.adi` and `systems.factor_adi` say what becomes of its columns."""
