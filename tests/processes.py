"""Run code in a process that has never seen the package, without importing Ax each time."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context


def in_new_process(code, **variables):
    """Run `code` with the given global variables, and return its variable `result`, if any.

    The process is forked from a separate interpreter, which has imported only Ax and what Ax needs.
    """
    context = get_context("forkserver")
    context.set_forkserver_preload(["ax.api.client"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_execute, code, variables).result()


def _execute(code, variables):
    exec(code, variables)
    return variables.get("result")
