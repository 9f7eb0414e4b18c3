"""The jobs behind the commands: a spec and a table in, a typed result out. Nothing here prints."""
