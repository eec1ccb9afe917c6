import os

from bgsnmf.support.storage import evict


def test_eviction_takes_our_oldest_entries_and_nothing_else(tmp_path):
    names = ["thesis.tex", "a" * 64, "b" * 64, "c" * 64]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (age, age))
    evict(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b" * 64, "c" * 64, "thesis.tex"]
