"""Figure 2 of the paper. Copy this file and change the settings."""

import jax
from matplotlib import pyplot as plt

import wscjax as wsc

CONFIG = wsc.MetricStudy(snapshots=(5, 10, 30, 100, 1000, 10000), band=0.5)


def main(config=CONFIG, picture="metric.png"):
    result = wsc.metric_study(jax.random.key(0), config)
    wsc.plot_study(result)
    plt.savefig(picture)
    return result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
