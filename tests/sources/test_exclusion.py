import pytest

from streamcit import DataError, ci_test
from tests.support.logs import log, put

FILES = ["a.parquet", "day=1/a.parquet", "day=1/b[1].parquet", "day=2/old/c.parquet"]


@pytest.mark.parametrize(
    ("patterns", "left_out"),
    [
        ("a.parquet", [0, 1]),
        ("day=1/a.parquet", [1]),
        ("day=1", [1, 2]),
        ("day=?/*.parquet", [1, 2]),
        ("**/old/**", [3]),
        ("[bc]*", [2, 3]),
        ("b[1].parquet", [2]),
        (["old/", "logs/a.*"], [0, 3]),
        ("./logs/a.parquet", [0]),
        ("{root}/day=2", [3]),
        (["parquet", "tmp*", "*test*", ""], []),  # Folders above the source have no say.
    ],
)
def test_which_files_a_pattern_leaves_out(tmp_path, monkeypatch, patterns, left_out):
    monkeypatch.chdir(tmp_path)
    for k, name in enumerate(FILES):
        put(tmp_path / "logs" / name, log(10**k))
    exclude = patterns.format(root=tmp_path / "logs") if isinstance(patterns, str) else patterns
    found = ci_test("logs", "x", "y", exclude=exclude)
    assert found.rows == 1_111 - sum(10**k for k in left_out)


def test_in_s3_and_with_nothing_left(s3):
    url, options = s3
    for k, name in enumerate(FILES):
        put(f"{url}/{name}", log(10**k), options)
    assert ci_test(url, "x", "y", exclude=f"{url}/day=*", storage_options=options).rows == 1
    with pytest.raises(DataError, match="leaves out every file"):
        ci_test(url, "x", "y", exclude="*.parquet", storage_options=options)
