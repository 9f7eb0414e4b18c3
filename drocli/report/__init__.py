"""Results as tables, JSON, CSV and plots. Users' text is escaped, so that no program runs it."""
