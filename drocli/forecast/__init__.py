"""From series to a forecast, its spread, and its past errors as scenarios for the period asked for."""
