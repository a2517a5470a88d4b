"""Text that is bound for a spreadsheet."""

import re


def as_text(cell: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula."""
    is_formula = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not re.fullmatch(r"[-+][\d.]+", cell)
    return "'" * is_formula + cell
