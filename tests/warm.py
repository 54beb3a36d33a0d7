"""Run `python -m MODULE` in a fork of a process that has done the imports, which take longer than most tests' work.

A stand-in takes the program's place, also under mpiexec. It hands its streams, folder, environment and cores to the
server, and ends with the fork's exit status. The fork ends with the stand-in, but gets none of its signals.
"""

import marshal
import os
import socket
import sys

#: What the programs import. They themselves are left out, so that they run as `__main__`.
WARM = ("distkrylov.cli.job", "distkrylov.cli.system_job", "scipy.io", "scipy.sparse.linalg", "matplotlib.figure")


def stand_in(address, *words):
    # MPICH's launcher is reached through an open file.
    files = [0, 1, 2, *map(int, os.environ.get("PMI_FD", "").split())]
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"."], files)
        server.sendall(marshal.dumps((words, os.getcwd(), dict(os.environ), os.sched_getaffinity(0))))
        status = marshal.load(server.makefile("rb"))
    if status < 0:
        os.kill(os.getpid(), -status)
    sys.exit(status)


def load():
    import ctypes
    import gc
    from contextlib import suppress
    from importlib import import_module, util
    from pathlib import Path

    for name in WARM:
        with suppress(ImportError):
            import_module(name)
    # Importing these would start MPI, which must wait for the fork. Their libraries can be linked now.
    for spec in filter(None, map(util.find_spec, ("petsc4py", "slepc4py"))):
        for library in Path(spec.origin).parent.glob("lib/**/*.so"):
            with suppress(OSError):
                ctypes.CDLL(library)
    gc.freeze()


def next_caller(listener):
    """Returns only in a child, once for each stand-in. The server ends when its input closes."""
    import select

    children = set()
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        caller = listener.accept()[0]
        if not (child := os.fork()):
            listener.close()
            return caller
        caller.close()
        children = {pid for pid in (*children, child) if not os.waitpid(pid, os.WNOHANG)[0]}
    sys.exit()


def watch(child, caller):
    import signal
    import threading
    from contextlib import suppress

    def end_with_the_caller():
        with suppress(ConnectionError):
            caller.recv(1)
        with suppress(ProcessLookupError):
            os.kill(child, signal.SIGKILL)

    threading.Thread(target=end_with_the_caller, daemon=True).start()
    try:
        caller.sendall(marshal.dumps(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])))
    finally:
        os._exit(0)


def serve(descriptor, package_folder):
    import runpy

    sys.path[0] = package_folder
    load()
    caller = next_caller(socket.socket(fileno=int(descriptor)))
    files = socket.recv_fds(caller, 1, 4)[1]
    with caller.makefile("rb") as request:
        words, folder, variables, cores = marshal.load(request)
    if child := os.fork():
        for file in files:
            os.close(file)
        watch(child, caller)
    caller.close()
    for stream, file in enumerate(files[:3]):
        os.dup2(file, stream)
        os.close(file)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables | ({"PMI_FD": str(files[3])} if files[3:] else {}))
    os.sched_setaffinity(0, cores)
    sys.argv = list(words)
    runpy.run_module(words[0], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    {"serve": serve, "stand-in": stand_in}[sys.argv[1]](*sys.argv[2:])
