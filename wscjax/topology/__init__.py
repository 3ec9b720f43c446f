"""The `Complex` record and the host code that builds it."""
