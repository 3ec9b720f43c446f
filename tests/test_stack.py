"""A stack's members, and builders that are traced by mistake."""

import jax
import numpy as np
import pytest
import reference as ref

import wscjax as wsc

MEMBERS = [ref.mixed(), wsc.from_simplices(ref.C4), wsc.from_cells([(0, 1, 2, 3), (2, 3, 4)])]
STACK = wsc.stack(MEMBERS)
POINTS = np.array([[0, 0], [1, 0], [0, 1], [2, 2.0]])


def edge_counts(stack):
    return [len(wsc.simplices(cx, 1)) for cx in stack]


def test_a_stack_is_indexed_as_an_array_is():
    edges = np.array([14, 4, 6])
    assert len(STACK) == 3 and edge_counts(STACK) == edge_counts(wsc.stack(STACK)) == [14, 4, 6]
    for index in (slice(1, None), slice(None, None, -2), slice(5, 9), [2, 0], edges > 5):
        assert edge_counts(STACK[index]) == edges[index].tolist()
    assert STACK[-1].counts[1] == jax.jit(lambda i: STACK[i].counts)(2)[1] == 6
    assert STACK[np.array([[0, 1], [2, 0]])][1, 0].counts[1] == 6
    with pytest.raises(IndexError):
        STACK[3]


def test_a_member_is_its_complex_with_padding():
    for member, cx in zip(STACK, MEMBERS, strict=True):
        assert member.sizes == STACK.sizes and wsc.to_frame(member).equals(wsc.to_frame(cx))
        assert list(map(list, wsc.cells(member))) == list(map(list, wsc.cells(cx)))
    assert wsc.to_networkx(STACK[0]).edges == wsc.to_networkx(MEMBERS[0]).edges


@pytest.mark.parametrize("use", [len, iter, list, lambda cx: cx[0]])
def test_a_plain_complex_says_that_it_is_no_stack(use):
    with pytest.raises(TypeError, match="is no stack"):
        use(MEMBERS[0])


@pytest.mark.parametrize("cx", [MEMBERS[0], STACK, STACK[:0]])
def test_a_complex_is_no_sequence_to_python_numpy_or_jax(cx):
    assert cx and np.shape(cx) == () and np.asarray(cx).item() is cx
    assert [a is cx for a in np.array([cx, cx])] == [True, True]
    assert isinstance(jax.tree.map(lambda a: a, cx), wsc.Complex)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("from_simplices", lambda x: ([(0, x.astype(int))],)),
        ("from_simplices", lambda x: ([(0, 1)], {(0, 1): x})),
        ("clique_complex", lambda x: (x.astype(int) * np.array([[0, 1]]),)),
        ("from_cells", lambda x: ([(0, 1, 2, 3)], {(0, 1): x})),
        ("cycle_complex", lambda x: ([(0, x)],)),
        ("rips_complex", lambda x: (POINTS, x)),
        ("delaunay_complex", lambda x: (x * POINTS,)),
        ("from_incidence", lambda x: (x * np.array([[1], [-1]]),)),
        ("clean_mesh", lambda x: (wsc.delaunay_complex(POINTS), x * POINTS)),
        ("stack", lambda x: ([wsc.with_weights(MEMBERS[1], 1, x * np.ones(4))],)),
    ],
)
def test_a_traced_builder_says_what_to_do(name, arguments):
    with pytest.raises(TypeError, match=f"{name} builds a complex on the host.*traced=False"):
        jax.eval_shape(lambda x: getattr(wsc, name)(*arguments(x)), 1.0)
