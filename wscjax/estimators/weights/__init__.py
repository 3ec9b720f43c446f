"""Triangle weights from snapshots, and which triangles to fill. Start at `learning`."""

# Pickles of release 0.1.0 look for it here.
from wscjax.estimators.weights.records import LearnedWeights as LearnedWeights
