"""Read a table from bytes, and keep what was said about it."""

import warnings

from bgsnmf import InputWarning, read_table


def read_noting(path, content=None, **options):
    """The table, and all notices as one text."""
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = read_table(path, **options)
    assert all(each.category is InputWarning for each in caught), [each.message for each in caught]
    return table, "\n".join(str(each.message).removeprefix(f"{path}: ") for each in caught)
