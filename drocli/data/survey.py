"""Former names of `drocli.data.guess`."""

from drocli.data.guess import SpecGuess, guess_spec

Survey = SpecGuess  # RENAMED
survey = guess_spec  # RENAMED
