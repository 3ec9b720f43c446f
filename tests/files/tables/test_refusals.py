"""A refusal suggests all the options that its table needs."""

import pytest

UNCLEAR = {
    "other language": ("Von,Nach,Menge,Preis\na,b,5,1\nb,c,2,1", {"a>b": 5, "b>c": 2}),
    "every role in doubt": (
        "from_kind,from_area,to_kind,to_area,mw,price,case\n"
        "M,a,M,b,5,1,x\nM,b,M,c,2,1,x\nM,a,M,b,6,1,y\nM,b,M,c,*,1,y\nM,c,M,d,1,1,y",
        {"a>b": [5, 6], "b>c": [2, None], "c>d": [0, 1]},
    ),
    "marks and a decimal mark": (
        "from;to;flow\na;b;1,500\nb;c;<5\nc;d;x",
        {"a>b": 1.5, "b>c": None, "c>d": None},
    ),
    "no header": ("x,a,b,5\nx,b,c,2\ny,a,b,1\ny,b,c,3", {"a>b": [5, 1], "b>c": [2, 3]}),
    "matches": (
        "date,a,b,a_points,b_points\n1,x,y,3,1\n2,y,x,0,4\n3,y,z,1,0",
        {"y>x": 3, "z>y": 1},
    ),
    "no values": ("a,b\nb,c", {"a>b": 1, "b>c": 1}),
    "two times": ("year,day,from,to,flow\n1,1,a,b,1\n2,2,a,b,3", {"a>b": [1, 3]}),
}


@pytest.mark.parametrize("case", UNCLEAR)
def test_the_example_of_a_refusal_succeeds(net, case):
    text, right = UNCLEAR[case]
    with pytest.raises(ValueError, match="For example: ") as refusal:
        net(text)
    example = str(refusal.value).rpartition("For example: ")[2]
    assert net(text, **eval(f"dict({example})")) == right


def test_no_example_is_given_that_would_fail(net):
    with pytest.raises(ValueError, match=r"source.*target.*line 3: '2 kg'") as refusal:
        net("Von,Nach,Menge\na,b,5\nb,c,2 kg")
    assert "For example" not in str(refusal.value)
    with pytest.raises(ValueError, match="no column is clearly the source") as refusal:
        net("a,b,<5\nb,c,2\nc,a,4")
    assert "For example" not in str(refusal.value)
