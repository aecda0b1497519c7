# Sourced by the other scripts: where the environment lives, and how to enter it.
# shellcheck shell=bash
mlsc_firedrake=2026.10.0
mlsc_petsc=3.26.0 # Firedrake pins this exact petsc4py
mlsc_root=$(dirname "$(dirname "$(realpath "${BASH_SOURCE[0]}")")")
mlsc_home=$(realpath -m "${MLSC_HOME:-${XDG_CACHE_HOME:-$HOME/.cache}/mlsc-firedrake/$mlsc_firedrake}")
mlsc_venv=$mlsc_home/venv

# The python3 on PATH, if it has a Firedrake of the right release that we did not build.
mlsc_host_python=
if [ ! -e "$mlsc_home/done/firedrake" ]; then
  mlsc_host_python=$(python3 -c 'import importlib.metadata as m, sys
if m.version("firedrake").startswith(sys.argv[1]) and not sys.prefix.startswith(sys.argv[2] + "/venv"):
    print(sys.prefix if sys.prefix.startswith(sys.argv[2] + "/layer-") else sys.executable)' \
    "${mlsc_firedrake%.*}." "$mlsc_home" 2>/dev/null) || true
fi
case $mlsc_host_python in
  "") ;;
  "$mlsc_home"/layer-*) mlsc_venv=$mlsc_host_python ;; # a script called from inside the layer
  *) mlsc_venv=$mlsc_home/layer-$(cksum <<<"$mlsc_host_python" | cut -d' ' -f1) ;;
esac

if [ "$(id -u)" -eq 0 ]; then
  export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi

# The stamp of an installed extra; it changes with the extra's list and with the pins.
mlsc_stamp() {
  local lists=$mlsc_root/scripts/requirements
  echo "$(basename "$mlsc_venv")-$1-$(cat "$lists/$1.txt" "$lists/pins.txt" | cksum | cut -d' ' -f1)"
}

# mlsc_enter [EXTRA...]: set up what is missing, then make `python` run this checkout's code.
mlsc_enter() {
  local extra
  for extra in run "$@"; do
    [ -e "$mlsc_home/done/$(mlsc_stamp "$extra")" ] || "$mlsc_root/scripts/setup" "$@" || exit
  done
  if [ -z "$mlsc_host_python" ]; then
    export PETSC_DIR=$mlsc_home/petsc
    unset PETSC_ARCH
  fi
  export MLSC_HOME=$mlsc_home # importing Firedrake changes XDG_CACHE_HOME for any script that it starts
  export VIRTUAL_ENV=$mlsc_venv PATH=$mlsc_venv/bin:$PATH PYTHONPATH=$mlsc_root${PYTHONPATH:+:$PYTHONPATH}
  export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
}
