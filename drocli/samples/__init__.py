"""Synthetic data, and the examples that `init --example` writes."""

from drocli.samples import worlds
from drocli.samples.examples import EXAMPLES, example_files

__all__ = ["EXAMPLES", "example_files", "worlds"]
