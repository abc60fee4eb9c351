"""The compatibility checks that scripts/compat runs. The checks are in `stories`; the rest supports them."""
