import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2pstore import InvalidError
from p2pstore.model.sizes import MAX_BYTES, exact_size, format_size, parse_size


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("500GB", 500 * 10**9),
        (" 500 gb ", 500 * 10**9),
        ("500\N{NO-BREAK SPACE}GB", 500 * 10**9),
        ("2TiB", 2 * 2**40),
        ("2Ti", 2 * 2**40),
        ("2T", 2 * 2**40),
        ("1.5 MB", 1_500_000),
        ("1,5 MB", 1_500_000),
        ("0,125 kB", 125),
        ("1.500 kB", 1500),
        (".5KiB", 512),
        ("4.1GB", 4_100_000_000),
        ("1,000,000", 10**6),
        ("1.000.000 bytes", 10**6),
        ("1 000 GB", 10**12),
        ("0", 0),
    ],
)
def test_sizes_are_read_as_people_write_them(text, count):
    assert parse_size(text) == count


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        *((text, "like 500GB") for text in ("", "GB", "-1GB", "1e9", "5 Gbit", "1.2.3G", "1 2G")),
        ("9" * 5000, "like 500GB"),
        ("1,500GB", "write 1500 or 1.500"),
        ("1.5", "add a unit"),
        ("9000PiB", "too large"),
    ],
    ids=lambda text: text[:12],
)
def test_what_is_no_size_is_refused_with_the_way_to_write_it(text, complaint):
    with pytest.raises(InvalidError, match=complaint):
        parse_size(text)


@given(st.integers(0, 9999), st.sampled_from([1, 10**7, 10**9, 2**29, 2**40, MAX_BYTES // 9999]))
def test_an_exact_size_reads_back_as_itself(count, scale):
    assert parse_size(exact_size(count * scale)) == count * scale


def test_sizes_are_shown_as_they_were_typed():
    typed = ["500 GB", "2 TiB", "1.5 TB", "100 MiB", "10 kB", "0 B", "1 GiB"]
    assert [exact_size(parse_size(text)) for text in typed] == typed
    assert [format_size(count) for count in (1023, 1536, 2**40)] == ["1023 B", "1.5 KiB", "1.0 TiB"]
