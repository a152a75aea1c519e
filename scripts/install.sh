# shellcheck shell=bash
# Sourced by the other scripts: installs what is missing, and says so on stderr only.
# Sets $root (the repository) and $venv (its virtual environment; BVFS_VENV moves it).

root=$(readlink -f "${BASH_SOURCE[0]%/*}/..")
venv=${BVFS_VENV:-$root/.venv}
[[ $venv == /* ]] || venv=$PWD/$venv

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

# need_packages PACKAGE...: installs those Debian packages that are missing.
need_packages() {
  if ! command -v dpkg-query >/dev/null; then
    echo "Not Debian or Ubuntu: assuming that the equivalents of these are installed: $*" >&2
    return
  fi
  local known package missing=() as_root=()
  # dpkg-query fails for a name that it has never seen, and still lists the others.
  known=$(dpkg-query -W -f ' ${Package}=${db:Status-Status} ' "$@" 2>/dev/null) || true
  for package; do
    [[ $known == *" $package=installed "* ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0

  local by_hand="As root, run: apt-get update && apt-get install ${missing[*]}"
  if ((EUID != 0)); then
    command -v sudo >/dev/null || die "System packages are missing, and so is sudo. $by_hand"
    as_root=(sudo)
  fi
  echo "Installing system packages: ${missing[*]}" >&2
  local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive
    apt-get -qq -o DPkg::Lock::Timeout=300)
  # One unreachable source fails the update, though the packages may come from another.
  "${apt[@]}" update >&2 </dev/null || echo "Going on with the package lists at hand." >&2
  "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2 </dev/null ||
    die "Could not install the system packages. $by_hand"
}

# need_program PROGRAM [PACKAGE]: any copy on PATH will do; otherwise installs Debian's.
need_program() {
  command -v "$1" >/dev/null || need_packages "${2:-$1}"
}

# pyfuse3 and a part of bvfs come as source, and pip builds them.
need_compiler() {
  need_packages ca-certificates gcc libc6-dev libfuse3-dev pkg-config
}

# python_version PYTHON: prints, say, 3.11.
python_version() {
  "$1" -I -c 'import sys; print("%d.%d" % sys.version_info[:2])'
}

is_new_enough() {
  "$1" -I -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

# Prints the Python to build on. The system's comes first, because every user can read it.
choose_python() {
  local python
  for python in /usr/bin/python3 python3 python3.13 python3.12 python3.11; do
    if is_new_enough "$python"; then
      command -v "$python"
      return
    fi
  done
  die "bvfs needs Python 3.11 or later, and found $(python3 -V 2>/dev/null || echo none)." \
    "Put a newer python3 on PATH, or use Debian 12, Ubuntu 24.04 or later."
}

create_venv() {
  local python version
  if [[ ! -f $venv/pyvenv.cfg && -n $(ls -A "$venv") ]]; then
    die "$venv has files in it and is not a virtual environment. Set BVFS_VENV to another folder."
  fi
  need_program python3
  python=$(choose_python) || exit
  if [[ $(readlink -f "$python") == /usr/bin/* ]]; then
    version=$(python_version "$python")
    need_packages "python$version-venv" "python$version-dev"
  fi
  echo "Making a virtual environment in $venv" >&2
  "$python" -m venv --clear "$venv" || die "Could not make a virtual environment with $python."
}

# What an installed part depends on. If any of it changes, the part is installed again.
fingerprint() {
  echo "$root"
  readlink -f "$venv/bin/python"
  cksum "$root/pyproject.toml" "$root/requirements/$1.txt" "$root"/bvfs/mount/*.c
}

is_installed() {
  [[ -x $venv/bin/bvfs && -f $venv/$1.installed && -f $root/bvfs/mount/libchannel.so.1 ]] &&
    [[ $(<"$venv/$1.installed") == "$(fingerprint "$1")" ]]
}

install_part() {
  local pip=("$venv/bin/python" -I -m pip --disable-pip-version-check --quiet)
  # pip is absent from a half-made environment, and from one whose Python was upgraded under it.
  "${pip[@]}" --version >/dev/null 2>&1 || create_venv
  need_compiler
  echo "Installing Python packages from requirements/$1.txt" >&2
  if ! "${pip[@]}" install --no-deps --requirement "$root/requirements/$1.txt" ||
    ! "${pip[@]}" install --no-deps --editable "$root"; then
    die "pip failed; its reason is above. Run this again once that is put right."
  fi
  # pip compiles no editable package, and where Python may not save bytecode, each command would.
  "$venv/bin/python" -I -m compileall -qq "$root/bvfs" "$root/server" || true
  fingerprint "$1" >"$venv/$1.installed"
}

# need_bvfs runtime|server|dev: makes $venv hold bvfs and the packages of that lock file.
need_bvfs() {
  need_program fusermount3 fuse3
  is_installed "$1" && return
  if ! mkdir -p "$venv" || [[ ! -w $venv ]]; then
    die "Cannot write to $venv. Set BVFS_VENV to a folder of your own."
  fi
  # The lock is on the folder itself, and is let go before bvfs could inherit it.
  {
    flock 9
    is_installed "$1" || install_part "$1"
  } 9<"$venv" >&2 </dev/null
}
