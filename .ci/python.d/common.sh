# What .ci/python and .ci/torch share. Source it at the top of the checkout.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
work=$CARGO_TARGET_DIR/python
export PATH=$work/venv/bin:$CARGO_TARGET_DIR/debug:$PATH
export PYTHONDONTWRITEBYTECODE=1 RUFF_CACHE_DIR=$work/ruff MYPY_CACHE_DIR=$work/mypy
export MATURIN_NO_MISSING_BUILD_BACKEND_WARNING=1
manifest=--manifest-path=bindings/python/Cargo.toml
config=$PWD/bindings/python/pyproject.toml

install_python_tools() {
    [ -x "$work/venv/bin/pip" ] || python3 -m venv "$work/venv"
    pip install --quiet --no-compile --requirement .ci/python-tools.txt
}

# A wheel of the module alone, in $work/dist.
build_module() {
    if ! cargo metadata "$manifest" --locked --format-version 1 >/dev/null; then
        echo "To follow the workspace: cp Cargo.lock bindings/python && cargo fetch $manifest" >&2
        exit 1
    fi
    rm -rf "$work/dist"
    maturin build "$manifest" --quiet --locked --profile dev --out "$work/dist"
}

build_programs() {
    # The features that `cargo test --workspace` picks, so that nothing is compiled twice.
    cargo build --quiet --locked --workspace --bins --test job
}

# Lists the files under the arguments that cannot be imported without torch or a framework.
files_needing_torch() {
    grep -rlE --include='*.py' '^(import|from) (torch|lightning|transformers|accelerate)' "$@"
}
