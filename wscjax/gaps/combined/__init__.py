"""Models that are made of others, each with its own rules for predicting, scoring and drawing.

Each has a `base`, whose attributes it shares. Which kind a choice gives depends on the data, so
`model.complex` and `model.lags` must work on all.
"""
