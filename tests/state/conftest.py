import pytest

pytest.register_assert_rewrite("tests.state.lake")


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path):
    """A folder or prefix, and its storage options."""
    return request.getfixturevalue("s3") if request.param == "s3" else (str(tmp_path), {})
