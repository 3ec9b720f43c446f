"""Cells that do no harm in a column that is not used, but must not become labels."""


class Unusable(str):
    """The text of a cell that holds no value, such as a formula that was never calculated."""

    problem: str  # Its place, what is wrong with it, and the remedy.


def unusable(text: str, problem: str) -> Unusable:
    """A cell that reads as `text`, and is refused as a label with the message `problem`."""
    cell = Unusable(text)
    cell.problem = problem
    return cell


def require_usable(cell: str) -> None:
    """Refuse a cell that cannot name a vertex or a snapshot."""
    if isinstance(cell, Unusable):
        raise ValueError(cell.problem)
