"""A user who acts while a session runs."""

import threading
from contextlib import contextmanager


@contextmanager
def meanwhile(user, session):
    """The run ends with the user's part, also if that fails."""
    failures = []

    def act():
        try:
            user()
        except BaseException as failure:
            failures.append(failure)
        finally:
            session.stop("the test is over")

    thread = threading.Thread(target=act)
    thread.start()
    try:
        yield
    finally:
        thread.join()
    if failures:
        raise failures[0]
