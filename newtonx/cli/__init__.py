"""The `newtonx` command."""
