"""What holds for every test."""

import signal


def pytest_configure():
    """A background job inherits an ignored SIGINT, and the tests of Ctrl-C would wait in vain."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
