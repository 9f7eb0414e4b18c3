"""The YAML spec: its schema, overrides, expressions, and the models that it compiles to."""
