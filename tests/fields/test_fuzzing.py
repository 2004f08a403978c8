import random
import re

import pytest

from tests.fields.fuzzing import SUFFIXES, is_read, seeds

WORDS = [b"", b"0", b"-1", b"1", b"99999999999", b"1e400", b"nan", b"\n", b"\xff", b"LIST", b'"']


def damaged(data, chance):
    for _ in range(chance.randint(1, 3)):
        words = list(re.finditer(rb"[\w.]+", data[:900])) or [re.match(b"", data)]
        start, stop = chance.choice(words).span()
        if chance.random() < 0.3:
            start = chance.randrange(len(data) + 1)
            stop = start + chance.choice([0, 1, 4, 10**6])
        data = data[:start] + chance.choice([*WORDS, chance.choice(words)[0]]) + data[stop:]
    return data


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_damaged_files_raise_only_our_own_errors(suffix, tmp_path):
    chance, intact = random.Random(0), seeds(suffix, tmp_path)
    path = tmp_path / f"damaged{suffix}"
    outcomes = {is_read(path, damaged(chance.choice(intact), chance)) for _ in range(400)}
    assert outcomes == {True, False}
