"""Results as tables, JSON, CSV and plots. Users' text is escaped, so that no program runs it.

Import each module by its name, so that a command loads only the report that it writes.
"""
