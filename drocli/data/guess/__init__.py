"""For `init`: the spec that a table calls for, guessed from the names and the values of its columns."""

from drocli.data.guess.spec_guess import SpecGuess
from drocli.data.guess.steps import guess_spec

__all__ = ["SpecGuess", "guess_spec"]
