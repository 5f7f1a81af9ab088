import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcit.jit import as_python
from streamcit.sources.text import tokenizer, vectorised

PLAIN = st.sampled_from(["", "a", "x", "7 7", '"a,b"', '""', '"a""b"', '""""', '" x"'])
ODD = st.sampled_from([" a", "a\t", 'a"b', '"a', '"a"b', '"a\nb"', "\\,", "a,b", ' "a"', "\n"])


def test_the_vectorised_tokenizer_agrees_with_the_kernels_or_declines():
    accepted = []

    @settings(max_examples=400)
    @given(
        st.lists(st.lists(PLAIN, min_size=3, max_size=3), min_size=1, max_size=4),
        st.none() | st.tuples(st.integers(0, 2), ODD),
        st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
        st.sampled_from([",", "\t", " "]),
        st.sampled_from(["", "\\"]),
    )
    def check(rows, oddity, line_end, delimiter, escape):
        if oddity:
            rows[-1][oddity[0]] = oddity[1]
        text = "".join(",".join(row) + line_end for row in rows).replace(",", delimiter)
        data = np.frombuffer(text.encode(), np.uint8)
        special = tokenizer.Dialect(delimiter, escape=escape).special_bytes
        for part in (data, data[: len(data) * 2 // 3]):
            end = vectorised.last_record_end(part, special)
            assert end in (NotImplemented, tokenizer._last_record_end(part, special))
        search = data, np.frombuffer(b"x", np.uint8), 0, special
        found = vectorised.find_field(*search, as_python(tokenizer._is_field_boundary))
        assert found == tokenizer._find_field(*search)
        layout = tokenizer.RecordLayout(bracket=tokenizer._NO_BYTE, is_aligned=0, named=3)
        common = data, special, layout, np.array([1, -1, 0, -1])
        starts, out = np.zeros((2, 2, len(data) + 2), np.int64), np.zeros((2, 2, len(data)), "u1")
        answer = vectorised.split(*common, starts[0], out[0], 1_000)
        accepted.append(answer is not NotImplemented)
        if accepted[-1]:
            assert answer == tokenizer._split(*common, starts[1], out[1])
            assert not np.diff(starts[..., : answer[0] + 1], axis=0).any()
            assert (out[0] == out[1]).all()

    check()
    assert 0.2 < np.mean(accepted) < 0.9
