import math

import pytest

from ftguard.reliability import (
    FUTURE_SPACECRAFT,
    INTELSAT_VI,
    Coverage,
    DataError,
    detailed_analysis,
    read_coverage,
    read_processor,
    register_method,
)


def digits(values):
    return pytest.approx(values, rel=5e-6, abs=0)


@pytest.mark.parametrize(
    ("processor", "terms", "totals", "second"),
    [
        (
            INTELSAT_VI,
            (1.55844e-3, 1.94805e-3, 3.21212e-5, 2.28882e-6, 3.8147e-6),
            (0.00226739, 318.415, 0.00354472, 20367.5),
            "7.634e-08",
        ),
        (
            FUTURE_SPACECRAFT,
            (2.73438e-3, 1.70898e-3, 5.2914e-7, 6.98492e-11, 2.32831e-10),
            (0.00307644, 51.1989, 0.00444389, 3544.42),
            "7.348e-07",
        ),
    ],
)
def test_detailed_analysis(processor, terms, totals, second):
    found = detailed_analysis(processor)
    seu, mbu = found.seu, found.mbu
    assert found.terms == digits(terms)
    assert (seu.probability, seu.mttc_days, mbu.probability, mbu.mttc_days) == digits(totals)
    assert f"{found.second_upset:.3e}" == second
    assert found.mttc_days == digits(1 / (1 / totals[1] + 1 / totals[3]))


@pytest.mark.parametrize(
    ("methodology", "days"),
    [
        ("worst", (18.5529, 72.197, 4.88281, 15.751)),
        ("ace", (75.8725, 72.197, 9.31099, 15.751)),
        ("proposed", (287.356, 18518.5, 55.5556, 3846.15)),
        ("best", (333.333, 33333.3, 100, 10000)),
    ],
)
def test_register_method(methodology, days):
    found = [register_method(each, methodology) for each in (INTELSAT_VI, FUTURE_SPACECRAFT)]
    assert [kind.mttc_days for each in found for kind in (each.seu, each.mbu)] == digits(days)


def test_own_coverage_takes_names_or_shares():
    own = Coverage(seu_computing={"main_memory": 0.5}, seu_waiting=["main_memory"])
    found = register_method(INTELSAT_VI, own)
    assert found.seu.probability == digits((0.2 * 6656 + 539) / 13851)
    assert found.mbu.probability == 1


def test_no_upsets_mean_no_catastrophe():
    assert detailed_analysis(INTELSAT_VI.replace(seu_rate=0, mbu_rate=0)).mttc_days == math.inf


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wait_share": 80}, "write 0.8"),
        ({"seu_rate": -1}, "zero or more"),
        ({"seu_rate": math.nan}, "finite"),
        ({"seu_rate": 10**400}, "finite"),
        ({"seu_rate": "1e-4"}, "takes a number"),
        ({"memory_share": 0.5}, "add up to 1"),
        ({"word_bits": 7.5}, "whole number"),
        ({"processor_bits": 0}, "at least 1"),
        ({"address_space": 2**500}, "at most"),
        ({"critical_flip_flops": 600}, "do not fit"),
        ({"loops_per_second": 0}, "above zero"),
        ({"name": 6}, "text"),
    ],
)
def test_fields_are_validated(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        INTELSAT_VI.replace(**changes)


def test_wrong_arguments_show_the_right_form():
    with pytest.raises(TypeError, match="INTELSAT_VI"):
        detailed_analysis("intelsat")
    with pytest.raises(ValueError, match="'proposed'"):
        register_method(INTELSAT_VI, "good")
    with pytest.raises(TypeError, match="list of parts"):
        Coverage(seu_waiting="main_memory")


TOML = """base = "Intelsat VI"
Name = "Café"
SEU-rate = 4.04e-7

[coverage]
seu_waiting = ["main_memory"]
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_processor_file(saved, encoding):
    path = saved(TOML.replace("\n", "\r\n").encode(encoding), "p.toml")
    assert read_processor(path) == INTELSAT_VI.replace(name="Café", seu_rate=4.04e-7)
    assert read_coverage(path) == Coverage(seu_waiting=["main_memory"])


def test_a_name_in_a_code_page_needs_the_encoding(saved):
    path = saved(TOML.encode("cp1252"), "p.toml")
    with pytest.raises(DataError, match=r"row 2.*--encoding"):
        read_processor(path)
    assert read_processor(path, encoding="cp1252").name == "Café"


def test_a_file_may_give_every_field(saved):
    lines = [f"{name} = {value!r}" for name, value in vars(FUTURE_SPACECRAFT).items()]
    path = saved("[processor]\n" + "\n".join(lines), "p.toml")
    assert (read_processor(path), read_coverage(path)) == (FUTURE_SPACECRAFT, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("base = 'intelsat'\nwait_share = 1.2", "row 2: wait_share is a probability"),
        ("base = 'intelsat'\nwait_shar = 1", "row 2.*Did you mean wait_share"),
        ("base = 'intelsat'\nwait_share = 0,5", "row 2.*decimal point"),
        ("blocks = 1\nBlocks = 2", "twice"),
        ("base = 'z80'", "intelsat-vi"),
        ("blocks = 3", "missing: seu_rate"),
        ("base = 'intelsat'\ncoverage = 1", "a table of"),
        ("base = 'intelsat'\n[coverage]\nseu_waiting = ['ram']", "row 3.*main_memory"),
    ],
)
def test_bad_processor_files(saved, text, message):
    with pytest.raises(DataError, match=message):
        read_processor(path := saved(text, "p.toml"))
        read_coverage(path)
