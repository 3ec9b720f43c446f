"""The `wscjax` command."""
