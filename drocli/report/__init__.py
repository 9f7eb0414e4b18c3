"""Results as tables, JSON, CSV and plots. Users' text stays text in all of them."""
