import numpy as np

from feynkac.display import html_table, text_table


def test_numbers_have_four_digits_and_counts_are_whole():
    row = ["a", 15099.4, 1.23456e-7, np.float32(0.5), 123456, np.nan, np.array([1 / 3, 2])]
    title, _, line = text_table("Title", "abcdefg", [row]).splitlines()
    assert title == "Title"
    assert line.split() == ["a", "15100", "1.235e-07", "0.5", "123456", "nan", "[0.3333", "2]"]


def test_html_is_escaped():
    page = html_table("<i>", ["<b>"], [["<script>&"]])
    assert not any(tag in page for tag in ("<i>", "<b>", "<script>"))
    assert "<td>&lt;script&gt;&amp;</td>" in page
