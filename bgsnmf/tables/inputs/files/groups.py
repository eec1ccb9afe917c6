"""Each sample's group, from a column of the table or from a file of labels."""

from pathlib import Path

import numpy as np

from bgsnmf.support.arraylike import listed
from bgsnmf.support.errors import InputError
from bgsnmf.support.terms import setting
from bgsnmf.tables.inputs.files import headings
from bgsnmf.tables.inputs.files.columns import Column, tidy
from bgsnmf.tables.inputs.files.decisions import Decisions, Topic
from bgsnmf.tables.inputs.files.delimited import SEPARATORS
from bgsnmf.tables.inputs.files.found import TableFile
from bgsnmf.tables.inputs.files.grid import Grid
from bgsnmf.tables.inputs.files.header import check_lengths, say_what_stands_above, title_count, with_corner
from bgsnmf.tables.inputs.files.reading import grid_in, named_errors

NO_LABEL = "", "NA"
GROUP_HEADINGS = {"group", "groups", "condition", "treatment", "batch", "class", "label", "x"}


def file_and_column(given: str) -> tuple[Path | None, str | None]:
    """`sheet.csv:soil` names a column of a file. The name of either may hold a colon too, as in C:\\."""
    ends = [len(given), *(place for place in reversed(range(len(given))) if given[place] == ":")]
    for end in ends:
        try:
            if Path(given[:end]).is_file():
                return Path(given[:end]), given[end + 1 :] or None
        except OSError:  # too long for the name of a file
            continue
    return None, None


def _most_named(grid: Grid, samples: list[str]) -> tuple[int, int]:
    """The column that names the most samples, and how many it names."""
    counts = [len(set(map(tidy, cells)) & set(samples)) for cells in grid.cells.T.tolist()]
    return (int(np.argmax(counts)), max(counts)) if counts else (0, 0)


def _starts_with_header(cells: np.ndarray, key: int, samples: list[str]) -> bool:
    """A header names no sample in the column `key`, and no cell below repeats it."""
    repeated = set(cells[0].tolist()) & set(cells[1:].ravel().tolist()) - {""}
    return tidy(cells[0, key]) not in samples and not repeated


def _without_title(grid: Grid, samples: list[str], decisions: Decisions) -> Grid:
    """A short row is no title if it names a sample, or if it is R's header, which is one field short."""
    filled = grid.without_blanks()
    cells, count = filled.cells, title_count(filled.cells)
    is_one_short = count and (cells[count - 1] != "").sum() == (cells[count] != "").sum() - 1
    if is_one_short and not _starts_with_header(cells[count:], _most_named(filled, samples)[0], samples):
        count -= 1
    if not count or set(map(tidy, cells[:count].ravel().tolist())) & set(samples):
        return grid
    say_what_stands_above(cells[:count], decisions)
    return filled.rows(slice(count, None)).without_blanks()


def _read(path: Path, samples: list[str], decisions: Decisions) -> Grid:
    """Labels such as "day 1" hold spaces. So spaces separate only samples' names, or quoted cells."""
    grid = grid_in(path, decisions, "".join(SEPARATORS).replace(" ", ""))
    if grid.without_blanks().cells.shape[1] > 1:
        return _without_title(grid, samples, decisions)
    if grid.separator is None:
        return grid
    spaced = grid_in(path, Decisions(), " ")
    names_samples = _most_named(spaced, samples)[1] == len(set(samples)) > 0
    is_quoted = spaced.lengths.max(initial=0) > 1 and b'" "' in path.read_bytes()[:4096]
    return spaced if (names_samples or is_quoted) and spaced.cells.shape[1] > 1 else grid


def _columns(grid: Grid, has_header: bool, decisions: Decisions) -> list[Column]:
    header = with_corner(grid, decisions) if has_header else None
    check_lengths(grid, header, decisions)
    body = grid.cells[1:] if header else grid.cells
    return [Column(place, header[place] if header else None, cells) for place, cells in enumerate(body.T)]


def _chosen(columns: list[Column], asked: str | None, path: Path) -> Column:
    """The one that is asked for, or that is headed "group", or the only one."""
    columns = [each for each in columns if not (each.is_headed(headings.UNNAMED) and each.counts_the_rows)]
    named = [each for each in columns if each.name == asked]
    named = named or [each for each in columns if each.name.lower() == (asked or "group").lower()]
    if named or (len(columns) == 1 and not asked):
        return (named or columns)[0]
    names = listed((each.name for each in columns), 20) or "none"
    if asked or not columns:
        raise InputError(f"it has no column {asked or 'of groups'!r}; its columns are {names}")
    raise InputError(
        f"any of its columns {names} may hold the groups; "
        f"name one, as in --groups {path.name}:{columns[-1].name}"
    )


def _by_label(
    grid: Grid, key: int, samples: list[str], asked: str | None, path: Path, decisions: Decisions
) -> list[str]:
    """The column `key` names the samples. Those that the table lacks are passed over."""
    columns = _columns(grid, _starts_with_header(grid.cells, key, samples), decisions)
    names = columns.pop(key).labels
    column, groups = _chosen(columns, asked, path), dict[str, str]()
    for name, label in zip(names, column.labels, strict=True):
        if groups.setdefault(name, label) != label and name in samples:
            raise InputError(f"it gives the sample {name!r} two values: {groups[name]!r} and {label!r}")
    if lacking := [sample for sample in samples if sample not in groups]:
        raise InputError(f"it has no row for the samples {listed(lacking)}")
    decisions.certain(Topic.GROUPS, f"{column.name!r}, matched by the samples' labels")
    return [groups[sample] for sample in samples]


def _by_position(
    grid: Grid, count: int, samples: list[str], asked: str | None, path: Path, decisions: Decisions
) -> list[str]:
    """A blank line within a single column is a sample without a label."""
    filled = grid.without_blanks()
    if filled.cells.shape[1] == 1:
        rows = np.flatnonzero((grid.cells != "").any(axis=1))
        filled = grid.rows(slice(rows[0], rows[-1] + 1))
        filled = Grid(filled.cells[:, (filled.cells != "").any(axis=0)], np.minimum(filled.lengths, 1), None)
        if not (filled.cells[1::2] != "").any():  # a doubled line end
            filled = filled.without_blanks()
    first = filled.cells[0].tolist()
    rest = filled.cells[1:].T.tolist()
    is_like_data = any(cell and cell in below for cell, below in zip(first, rest, strict=True))
    is_like_header = not is_like_data and (first[-1].lower() in GROUP_HEADINGS or asked in first)
    has_header = is_like_header or (len(filled.cells) == count + 1 and not is_like_data)
    if len(filled.cells) - has_header != count:
        raise InputError(
            f"it has {len(filled.cells) - has_header:,} labels, but the table has {count:,} samples"
        )
    columns = _columns(filled, has_header, decisions)
    if len(columns) > 1 and not columns[0].repeats and columns[0].name != asked:
        names = columns.pop(0)
        if samples and not names.counts_the_rows:
            raise InputError(
                f"it names none of the samples, such as {samples[0]!r}, but {listed(names.labels)}"
            )
    column = _chosen(columns, asked, path)
    is_guess = filled.cells.shape[1] > 1 or (has_header and not is_like_header)
    outcome = f"the labels {f'under {column.name!r} ' * has_header}are matched to the samples by position"
    (decisions.say if is_guess else decisions.certain)(Topic.GROUPS, outcome)
    return column.labels


def groups_in_file(
    path: Path, column: str | None, table: TableFile, decisions: Decisions
) -> list[str | None]:
    """The file has a label on each line, or the samples' names and any number of columns."""
    samples = list(map(str, table.rows or ()))
    with named_errors(path):
        grid = _read(path, samples, decisions)
        filled = grid.without_blanks()
        if not filled.cells.size:
            raise InputError("the file holds no cells")
        key, named = _most_named(filled, samples)
        if filled.cells.shape[1] > 1 and 2 * named > len(set(samples)):
            labels = _by_label(filled, key, samples, column, path, decisions)
        else:
            labels = _by_position(grid, table.values.shape[0], samples, column, path, decisions)
    decisions.say_if_alike(labels)
    return [None if label in NO_LABEL else label for label in labels]


def headings_in(path: Path, table: TableFile) -> list[str]:
    """Of a sample sheet, without those of the columns that name or count the samples."""
    samples = list(map(str, table.rows or ()))
    decisions = Decisions()
    with named_errors(path):
        grid = _read(path, samples, decisions).without_blanks()
        key, named = _most_named(grid, samples)
        columns = _columns(grid, True, decisions) if len(grid.cells) > 1 else []
    columns = [each for each in columns if each.place != key or 2 * named <= len(set(samples))]
    return [each.name for each in columns if not each.is_headed(headings.UNNAMED)]


def has_column(table: TableFile, name: str) -> bool:
    is_among_numbers = name in (table.columns or ()) and isinstance(table.values, np.ndarray)
    return is_among_numbers or name in table.row_annotations


def groups_in_column(table: TableFile, name: str, purpose: str = "groups") -> tuple[TableFile, list]:
    """The table, without the column if that was among its numbers, and each sample's group."""
    if name in table.row_annotations:
        return table, [None if label in NO_LABEL else label for label in table.row_annotations[name]]
    if not has_column(table, name):
        raise InputError(
            f"{setting(purpose)} {name} is neither a file nor a column. The columns of text are: "
            f"{listed(table.row_annotations, 12) or 'none'}"
        )
    is_named = np.array([each == name for each in table.columns or ()])
    labels = [None if np.isnan(each) else f"{each:.15g}" for each in table.values[:, is_named.argmax()]]
    return table.without_columns(is_named), labels
