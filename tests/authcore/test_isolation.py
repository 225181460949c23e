import ctypes
import os

import pytest

from authcore import InputError, parse_isolated


def test_the_childs_result_comes_back(tmp_path):
    (tmp_path / "a").touch()
    assert parse_isolated(os.listdir, tmp_path) == ["a"]


@pytest.mark.parametrize(
    ("parse", "argument"), [(ctypes.string_at, 1), (bytearray, 2**30)], ids=["crash", "memory"]
)
def test_a_parser_that_crashes_or_fills_the_memory_gives_an_input_error(parse, argument):
    with pytest.raises(InputError, match=r"damaged.*limit of 900 MB"):
        parse_isolated(parse, argument)
