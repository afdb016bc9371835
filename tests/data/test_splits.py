import pytest

from fisbe_train.data.splits import Place, read_split_list
from fisbe_train.errors import InputError

LIST = (
    "(1) samples for FlyLight completely:\n\ntest:\na.1\n\n"
    "(2) samples for FlyLight partly:\nval:\nb\n"
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", " \r\n", "\r"])
def test_a_split_list_as_editors_save_it(encoding, ending, tmp_path):
    (tmp_path / "list.txt").write_bytes(LIST.replace("\n", ending).encode(encoding))
    expected = {"a.1": Place("completely", "test"), "b": Place("partly", "val")}
    assert read_split_list(tmp_path / "list.txt") == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a\n", "line 1.*before any heading"),
        (LIST + "a.1", "line 9.*two places"),
        ("", "no samples"),
    ],
)
def test_a_bad_split_list_is_refused(text, cause, tmp_path):
    (tmp_path / "list.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_split_list(tmp_path / "list.txt")


def test_fisbes_own_list(shared):
    places = list(read_split_list(shared / "fisbe" / "sample_list_per_split.txt").values())
    splits = [Place(a, b) for a in ("completely", "partly") for b in ("train", "val", "test")]
    assert [places.count(place) for place in splits] == [18, 5, 7, 43, 12, 16]
