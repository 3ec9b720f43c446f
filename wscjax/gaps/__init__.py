"""The parts of the flow model, as values that compose.

data = gaps.Data(cx, flows, times=times)
fit = gaps.in_time(gaps.by_likelihood(), lags=(1, 24))  # any (key, data) -> model is a fit
model = gaps.calibrate(key, fit, data, folds=gaps.last_steps(24))
best = gaps.choose(key, data, gaps.candidates(data) | {"mine": my_fit})
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
