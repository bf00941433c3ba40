import pytest

import metafuse as mf

CLEAN = "study,yi,n\nMüller 2001,-0.25,1200\n007,1.5,30\n"
EXPECTED = {"study": ["Müller 2001", "007"], "yi": [-0.25, 1.5], "n": [1200, 30]}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "studies.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return mf.read_table(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("-", "−"),
        CLEAN.replace("\n", ",\n\n"),
        "Table 1,,\n\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, content):
    assert read(content).to_dict("list") == EXPECTED


def test_marks_for_missing_numbers(read):
    assert read("a,b\n1,NA\n2,nr\n3,-\n4,\n5,6\n")["b"].isna().tolist() == [True] * 4 + [False]


def test_what_is_ambiguous_is_settled_by_an_option(read):
    assert read("a;b\n1,234;5\n", decimal=",")["a"][0] == 1.234
    assert read("a;b\n1,234;5\n", decimal=".")["a"][0] == 1234
    assert read(CLEAN.encode("cp1252"), encoding="cp1252").to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1,234;5\n", r"'1,234' \('a', line 2\) could be .* Set decimal"),
        ("a;b\n1.234;5\n", "Set decimal"),
        (CLEAN.encode("cp1252"), "Line 2 is not utf-8 text"),
        ("a,b\n1,2,3\n", "Line 2 has 3 cells, but the header on line 1 has 2"),
        ("a,b,c\n1,2\n", "Line 2 has 2 cells"),
        ('a,b,c\n1,2,"x\n3,4,y\n', "Line 2 cannot be read"),
        (CLEAN + "Total,1.25,1230\n", "Line 4 starts with 'Total'"),
        ("a,a\n1,2\n", "2 columns called 'a'"),
        ("a,b\n", "no studies"),
        (b"PK\x03\x04\x00\x00\xff", "not a text file"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(read, content, message):
    with pytest.raises(mf.DataError, match=message):
        read(content)
