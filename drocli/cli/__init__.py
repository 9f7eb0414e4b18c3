"""The command line. `main.main` is the `drotrimm` command."""
