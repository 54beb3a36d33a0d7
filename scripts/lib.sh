# shellcheck shell=bash
# Shared by the scripts in this folder: source it from bash.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }

die() {
    say "$@"
    exit 2
}

# Print the comment at the top of the calling script.
usage() { sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"; }

# Print the number of physical cores that we may use: Open MPI's slots.
cores() {
    local allowed physical
    # nproc would otherwise report the OpenMP setting.
    allowed=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
    physical=$(lscpu -p=core,socket 2>/dev/null | grep -v '^#' | sort -u | grep -c .) || physical=$allowed
    echo $((physical < allowed ? physical : allowed))
}

# use_python PATH: set $python, and put the mpiexec that lies beside it on PATH.
use_python() {
    local found folder
    found=$(command -v -- "$1") || die "$1 is not a Python interpreter that can be run"
    # Resolving the link itself would lead out of a virtual environment.
    folder=$(cd "$(dirname "$found")" && pwd)
    python=$folder/${found##*/}
    # A system folder keeps its place, behind any module that the user has loaded.
    if [[ $folder != /usr/bin && $folder != /bin ]]; then PATH=$folder:$PATH; fi
}

# use_env real|complex|embedded [EXTRAS]: set that environment up if need be, then use_python it.
use_env() {
    local options=(--extras "${2-}") folder=$root/.venv
    if [[ $1 != real ]]; then
        options+=("--$1")
        folder+=-$1
    fi
    "$root/scripts/setup" --quiet "${options[@]}" && use_python "$folder/bin/python"
}

# Whether $python has PETSc. Nothing is imported, since that would start MPI.
has_petsc() {
    "$python" -c 'import importlib.util as u, sys
sys.exit(not all(map(u.find_spec, ["mpi4py", "petsc4py", "slepc4py"])))'
}

# The settings below are Open MPI's. Other MPI libraries ignore them and need none.
allow_root() {
    if ((EUID == 0)); then export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1; fi
}

# For more ranks than cores. Pass them to `export` or `env`.
oversubscribe=(
    OMPI_MCA_rmaps_base_oversubscribe=1 # Open MPI 4
    "PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}" # 5
    OMPI_MCA_mpi_yield_when_idle=1 # a spinning rank takes the core from the one that it waits for
)

# mpi_command RANKS: set the array $mpi, for use as "${mpi[@]}" "$python" ...
mpi_command() {
    [[ $1 =~ ^[1-9][0-9]*$ ]] || die "the number of ranks must be a positive integer, not '$1'"
    read -ra mpi <<<"${MPIEXEC:-mpiexec}"
    command -v "${mpi[0]}" >/dev/null || die "${mpi[0]} not found: load your MPI, or name its launcher in MPIEXEC"
    allow_root
    # Not exported, so that a later launch on fewer ranks is bound to cores again.
    if (($1 > $(cores))); then mpi=(env "${oversubscribe[@]}" "${mpi[@]}"); fi
    mpi+=(-n "$1")
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Print those of the given Debian packages that are not installed.
apt_missing() {
    local package
    for package; do
        dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed || echo "$package"
    done
}

# Whether system packages may be installed. sudo may ask for a password here.
apt_allowed() {
    [[ -z ${DISTKRYLOV_NO_APT-} ]] && command -v apt-get >/dev/null || return 1
    ((EUID == 0)) || { command -v sudo >/dev/null && { sudo -n true 2>/dev/null || sudo -v; }; }
}

# apt_install PACKAGE...: install those that are missing. Fails where that cannot be done.
apt_install() (
    local missing log status=0
    command -v dpkg-query >/dev/null || return 1
    [[ -n $(apt_missing "$@") ]] || return 0
    # Set-ups run side by side, and apt waits for only one of its own locks.
    exec 7<"$root/scripts/lib.sh"
    flock 7 2>/dev/null || true
    missing=$(apt_missing "$@" | xargs)
    [[ -n $missing ]] || return 0
    say "about to install with apt-get: $missing"
    if ! apt_allowed; then
        say "not installed: that takes root or sudo, and DISTKRYLOV_NO_APT unset"
        return 1
    fi
    local apt=(as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    log=$(mktemp)
    # One unreachable source fails the update, yet the packages may well come from another.
    "${apt[@]}" update </dev/null >"$log" 2>&1 || true
    # shellcheck disable=SC2086
    "${apt[@]}" install -y --no-install-recommends $missing </dev/null >>"$log" 2>&1 7<&- || status=$?
    if ((status)); then tail -n 20 "$log" >&2; fi
    rm -f "$log"
    return "$status"
)

# petsc_from_pypi FOLDER EXTRAS [PIP_OPTION ...]: compile a current PETSc and SLEPc with the mpicc on PATH, into a new
# environment that has the project with these extras. The options are for mpi4py.
petsc_from_pypi() {
    local folder=$1 package
    say "compiling PETSc and SLEPc in $folder"
    python3 -m venv "$folder"
    # pip's cache cannot tell which MPI a wheel was built with.
    local pip=(env -u PETSC_DIR -u SLEPC_DIR "$folder/bin/pip" install --quiet --no-cache-dir)
    export PETSC_CONFIGURE_OPTIONS=${PETSC_CONFIGURE_OPTIONS:---with-fc=0 --with-debugging=0 COPTFLAGS=-O2}
    "${pip[@]}" --upgrade pip wheel setuptools cython -e "${root}[$2]"
    # The packages that end in 4py are only wrappers, and optimising them takes GCC 7 GB and over ten minutes.
    CFLAGS='-O0 -g0' "${pip[@]}" "${@:3}" mpi4py
    # Isolated builds would compile PETSc again for each of these.
    "${pip[@]}" 'petsc>=3.24'
    "${pip[@]}" --no-build-isolation 'slepc>=3.24'
    for package in petsc4py slepc4py; do CFLAGS='-O0 -g0' "${pip[@]}" --no-build-isolation "$package>=3.24"; done
    touch "$folder/ready"
}
