"""The random complexes of the two studies."""

from jax import Array

from wscjax.studies import flow, metric
from wscjax.studies.flow import FlowStudy
from wscjax.studies.metric import MetricStudy
from wscjax.topology.record import Complex


def study_complexes(key: Array, config: FlowStudy | MetricStudy) -> list[Complex]:
    """The complexes, with their true weights, that a study with this key and config runs on.

    With `sparse_flows` or `smooth_flows`, and `stack` and `sweep`, they make a variant of it.

    >>> wsc.study_complexes(jax.random.key(0), wsc.FlowStudy(complexes=1))
    [Complex(40 nodes, 137 edges, 96 triangles)]
    """
    if isinstance(config, FlowStudy):
        return flow.draw_complexes(key, config)
    if isinstance(config, MetricStudy):
        return metric.draw_complexes(key, config)
    raise TypeError(f"config is a {type(config).__name__}; pass a FlowStudy or a MetricStudy")
