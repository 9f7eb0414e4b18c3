"""What the commands return, and the JSON that each result is saved as."""
