"""A Gaussian model of flows, for filling gaps. Start at `model`, and then `data`.

`inference` conditions a model on readings, `fits` makes models from data, and `choosing` compares
fits on hidden values. `fitting`, `choice` and `prediction` are the functions that most users call.
"""
