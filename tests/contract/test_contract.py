import inspect

import pytest

from tests.contract.cases import files, interface, sizes, space, time, values  # noqa: F401  (they register)
from tests.contract.rows import CASES, FAULTS, NOT_APPLICABLE, ROWS
from tests.contract.verbs import VERBS
from xcalib import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|chains for|too coarse)")  # the cheap options


def _pair(case, verb):
    fault = FAULTS.get((case, verb))
    marks = (
        [pytest.mark.xfail(reason=fault, raises=(AssertionError, InputError), strict=True)] if fault else []
    )
    return pytest.param(case, verb, marks=marks)


@pytest.mark.parametrize(
    ("case", "verb"),
    [_pair(case, verb) for verb in VERBS for case in CASES if verb not in NOT_APPLICABLE.get(case, {})],
)
def test_contract(case, verb, request):
    check = CASES[case].check
    check(VERBS[verb], *map(request.getfixturevalue, list(inspect.signature(check).parameters)[1:]))


def test_every_row_has_a_case_and_every_exception_names_a_case_and_a_verb():
    assert {row for case in CASES.values() for row in case.rows} == set(ROWS)
    assert set(NOT_APPLICABLE) | {case for case, _ in FAULTS} <= set(CASES)
    assert {verb for reasons in NOT_APPLICABLE.values() for verb in reasons} <= set(VERBS)
