"""Figure 1 of the paper. Copy this file and change the settings."""

import jax
from matplotlib import pyplot as plt

import wscjax as wsc

CONFIG = wsc.FlowStudy(noise=(0.05, 0.1, 0.3, 0.6, 1.0), l1=4.0)


def main(config=CONFIG, picture="flow.png"):
    result = wsc.flow_study(jax.random.key(0), config)
    wsc.plot_study(result)
    plt.savefig(picture)
    return result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
