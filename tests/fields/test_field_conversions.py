"""Between vector fields and flows, and the warning of the default mesh weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import wscjax as wsc

POINTS = np.random.default_rng(0).random((30, 2))
CX = wsc.delaunay_complex(POINTS)
CORNERS = POINTS[wsc.simplices(CX, 2)]
TILT = np.linalg.qr(ref.normal(3, 3))[0][:2]


def test_a_gradient_becomes_differences():
    def potential(point):
        return point[0] ** 4 * point[1] ** 2 - point[1] ** 5

    flow = wsc.field_to_flow(CX, jax.vmap(jax.grad(potential)))
    ref.close(flow, wsc.coboundary(CX, potential(POINTS.T), 0))


def test_a_circulation_is_the_vorticity_inside():
    sides = CORNERS[:, 1:] - CORNERS[:, :1]
    flow = wsc.field_to_flow(CX, POINTS[:, ::-1] * [-1, 2])
    ref.close(wsc.circulation(CX, flow), 3 * np.linalg.det(sides) / 2)


@pytest.mark.parametrize("frame", [np.eye(2), TILT], ids=["plane", "space"])
def test_rigid_motions_come_back(frame):
    def motions(points):
        return np.stack([[1, 2] + 0 * points, points[:, ::-1] * [-1, 1] + 3]) @ frame

    points = POINTS @ frame
    flows = wsc.field_to_flow(CX, motions(POINTS), points)
    ref.close(wsc.flow_to_field(CX, flows, points), motions(POINTS))
    on_triangles = wsc.flow_to_field(CX, flows, points, on="triangles")
    ref.close(on_triangles, motions(CORNERS.mean(1)))
    ref.close(wsc.field_to_flow(CX, on_triangles[0], points, on="triangles"), flows[0])


def test_a_function_sees_map_coordinates_and_may_give_a_batch():
    with jax.enable_x64(False):
        cx = wsc.from_simplices([(0, 1)])
        points = np.array([[5e6, 0], [5e6, 0.1]])
        flows = wsc.field_to_flow(cx, lambda p: jnp.stack([p[:, ::-1], 0 * p]), points)
    ref.close(flows, [[5e5], [0]], 1e-6)


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        (CORNERS[:, 0], {}, "or on='triangles'"),
        (POINTS, {"on": "edges"}, "choose 'nodes' or 'triangles'"),
        (lambda p: jnp.array([-p[1], p[0]]), {}, "pass jax.vmap"),
        (lambda p: p / 0, {}, r"the vector at \(0, "),
        (lambda p: p, {"on": "triangles"}, "leave `on` out"),
    ],
)
def test_bad_fields(field, options, message):
    with pytest.raises(ValueError, match=message):
        wsc.field_to_flow(CX, field, **options)
