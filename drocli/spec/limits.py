"""Sizes past which a spec is refused at once. All are far above real use."""

SPEC_BYTES = 2_000_000
YAML_ALIASES = 1000
YAML_DEPTH = 30
# Counted with aliases expanded, so that a few lines cannot stand for billions of values.
YAML_VALUES = 200_000
EXPRESSION_DEPTH = 50
EXPRESSION_TOKENS = 8000
CANDIDATES = 2000
RESAMPLES = 100_000
