"""Conversions to and from other libraries, which are imported on use."""
