import itertools

import pytest

import wscjax as wsc


@pytest.fixture
def file(tmp_path):
    names = (tmp_path / f"{n}.csv" for n in itertools.count())

    def write(text):
        path = next(names)
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def net(file):
    """Reads a table, and gives each edge's flows by name, in the direction that starts positive."""

    def read(source, /, **options):
        table = wsc.read_flows(file(source) if isinstance(source, str) else source, **options)
        found = {}
        for ends, flow in zip(wsc.simplices(table.complex, 1), table.flows.T, strict=True):
            sign = -1 if next((x for x in flow if x), 0) < 0 else 1
            name = ">".join(table.labels[v] for v in ends[::sign])
            values = [None if x != x else round(sign * x, 9) for x in flow.tolist()]
            found[name] = values if len(values) > 1 else values[0]
        return found

    return read


@pytest.fixture
def settled(net):
    """Reads a table that must be refused in one line, and again with the refusal's example."""

    def read(source, cause, /, **options):
        with pytest.raises(ValueError, match=cause) as refusal:
            net(source, **options)
        assert "\n" not in str(refusal.value)
        example = str(refusal.value).rpartition("For example: ")[2]
        return net(source, **options | eval(f"dict({example})"))

    return read
