from pathlib import Path

import numpy as np
import pytest

import table_forms
from sfd_keras import InputError


@pytest.mark.parametrize("kind", table_forms.KINDS, ids=lambda kind: kind.__name__)
def test_a_table_reads_back_the_same_or_is_refused(kind):
    read = 0
    for seed in range(600):
        text, reader, expected = kind(np.random.default_rng(seed))
        Path("t.txt").write_text(text, encoding="utf-8")
        try:
            np.testing.assert_allclose(reader(Path("t.txt")), expected, 1e-5, err_msg=text)
            read += 1
        except InputError:
            continue
    assert read > 500


def test_damaged_files_raise_nothing_but_input_errors():
    assert sum(map(table_forms.fuzz_once, range(600))) > 300
