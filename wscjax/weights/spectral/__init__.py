"""Triangle weights from flows of any spectrum. Start at `model`, then `fitting`."""
