"""What holds for every test."""

import signal
from importlib.util import find_spec

import pytest

from pyomo_bighype import BilevelError


def pytest_configure():
    """A background job inherits an ignored SIGINT, and the tests of Ctrl-C would wait in vain."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Without the extra `mip`, a test whose MIP is not linear is skipped. The others still run."""
    try:
        return (yield)
    except BilevelError as error:
        has_extra = find_spec("gurobipy") or find_spec("pyscipopt")
        if has_extra or "HiGHS solves only linear MIPs" not in str(error):
            raise
        pytest.skip("the MIP is not linear, and needs Gurobi or SCIP")
