# The steps of .ci/run. Each starts in $work, and stops at its first failing command.

# The tests that call the kernels most directly.
kernel_tests=(
    tests/test_{vector_math,moments,likelihood,simulation,predictions,frailty}.py
    tests/test_law_{curves,likelihood}.py
    tests/test_system_{moments,likelihood,simulation}.py
    tests/test_first_exit_{curves,simulation}.py
    tests/test_first_exit_fits.py::test_the_likelihood_matches_the_plain_equation
    tests/test_first_exit_fits.py::test_a_heavy_tail_has_no_mean
    tests/test_monitored_{filter,simulation}.py
    tests/test_fokker_planck_{moments,filter,simulation}.py
)
# Words in the names of those whose samples are too large for a slow build.
too_large='example or particles or extreme_values or uniform_in_survival or check_is_late'
if ! $all; then
    too_large+=' or follow_the_ode or delayed_entry or every_option or monte_carlo or weibull_hazard'
    too_large+=' or rising_health or density_matches or reference_values or row_order'
    too_large+=' or samples_follow or normals_are or heavy_tail or test_pbcseq'
fi
kernel_tests+=(-k "not ($too_large)")

# The tests that lean most on other libraries.
library_tests=(
    tests/test_input_*.py
    tests/test_{cli,chunks,estimator_checks,formats,life_table_files,saving}.py
    tests/test_documents.py::test_pages
)

install_tools() {
    python3 -m venv tools
    tools/bin/pip install --quiet uv
    cd "$checkout"
    uv pip install --quiet --python "$work/tools" --group lint --group release
}

make_sdist() {
    # An sdist holds only what is committed, so commit a copy of the working tree.
    git init --quiet repository
    git -C repository --work-tree="$checkout" add --all
    git -C repository -c user.name=ci -c user.email=ci@localhost commit --quiet --message snapshot
    git -C repository checkout --quiet .
    pyproject-build --sdist --installer uv --outdir dist repository
    mkdir sdist
    tar --extract --file dist/gdsurv-*.tar.gz --strip-components 1 --directory sdist
    ln -s "$checkout/../shared" shared
}

# The README's test command is the line after a marker, so the two cannot drift apart. It runs in
# the unpacked sdist, and pip keeps the wheel that it makes, so the tuned kernels compile only once.
readme_tests() {
    mkdir pip
    cd sdist
    test_command=$(grep -A1 '^# Build and test' README.md | tail -n 1)
    echo "+ $test_command"
    TMPDIR="$work/pip" PIP_NO_CLEAN=1 PIP_COMPILE=0 bash -c "$test_command"
    cp "$(find "$work/pip" -path '*-wheel-cache-*' -name 'gdsurv-*.whl')" "$work/dist"
}

lint() {
    cd repository
    ruff check .
    ruff format --check .
    cython-lint src
}

# mypy and Sphinx need the package's dependencies beside them.
install_checkers() {
    cd sdist
    uv pip install --quiet --python .venv --group lint --group docs
}

check_types() {
    cd sdist
    .venv/bin/mypy
}

api_reference() {
    cd sdist
    .venv/bin/sphinx-build --quiet --fail-on-warning docs/api "$work/api"
    echo "$(find "$work/api/generated" -name '*.html' | wc -l) pages"
}

repair_wheel() {
    auditwheel repair --wheel-dir wheelhouse dist/gdsurv-*.whl
    ls wheelhouse/gdsurv-*-cp311-abi3-manylinux*.whl
}

# Print the path of the newest CPython on the PATH or in pyenv, or of the one with this version.
find_python() {
    local folders=$PATH
    if command -v pyenv >/dev/null; then
        folders+=$(printf ':%s' "$(pyenv root)"/versions/*/bin)
    fi
    PATH=$folders uv python list --quiet --only-installed --output-format json "${1:-cpython}" |
        python3 -c 'import json, sys
print(next(p["path"] for p in json.load(sys.stdin) if p["variant"] == "default"))'
}

# Try the repaired wheel in the environment that is the current folder.
try_wheel() {
    bin/python -c 'import gdsurv; gdsurv.show_config()'
    bin/gdsurv demo
    test -s gdsurv-demo.png
    bin/python "$checkout/.ci/check_wheel.py"
}

newest_python() {
    uv venv --quiet --python "$(find_python)" newest
    cd newest
    uv pip install --quiet --python . "$(echo ../wheelhouse/*.whl)[cli]" ../sdist/.ci/downstream mypy
    try_wheel
    bin/python -m prognosis
    # Strict mode refuses an unused `type: ignore`, so each wrong call there has to be caught.
    bin/mypy --strict --package prognosis
}

lowest_versions() {
    uv venv --quiet --python "$(find_python cpython3.11)" lowest
    cd lowest
    # Later versions warn about how the oldest matplotlib calls them.
    echo 'pyparsing<3.3' >limits.txt
    uv pip compile --quiet --python . --resolution lowest-direct --extra cli --extra dask \
        --constraint limits.txt --output-file floors.txt ../sdist/pyproject.toml
    uv pip install --quiet --python . --constraint floors.txt "$(echo ../wheelhouse/*.whl)[test]"
    try_wheel
}

test_lowest_versions() {
    cd sdist
    # Old libraries use what their own newer dependencies have since deprecated.
    ../lowest/bin/pytest --quiet -W ignore::DeprecationWarning "${library_tests[@]}"
}

# Install a build of the package alone into a folder, barely optimised so that it compiles fast.
build_into() {
    local folder=$1 source=$2
    shift 2
    set -- -Doptimization=g "$@"
    uv pip install --quiet --python tools --no-deps --target "$folder" "$source" "${@/#/-Csetup-args=}"
}

build_sanitized() {
    local lanes=baseline
    grep -qw avx2 /proc/cpuinfo && lanes=avx2
    build_into sanitized dist/gdsurv-*.tar.gz -Dinstruction_sets=$lanes -Dbounds_checks=true \
        -Db_sanitize=address,undefined -Dc_args='-g1 -fno-sanitize-recover=all'
}

test_sanitized() {
    cd sdist
    # The sanitizer wraps C++ exceptions, which SciPy and matplotlib throw, so it needs libstdc++.
    local runtimes="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
    local python=(
        env PYTHONPATH="$work/sanitized" LD_PRELOAD="$runtimes" ASAN_OPTIONS=detect_leaks=0
        .venv/bin/python
    )
    "${python[@]}" .ci/check_sanitizers.py
    # A report goes straight to the error stream, and would be lost if pytest captured that.
    "${python[@]}" -m pytest --quiet --capture=sys "${kernel_tests[@]}"
}

# One lane and one thread, as a compiler with neither vector types nor OpenMP would give.
build_from_git() {
    build_into plain "gdsurv @ git+file://$work/repository" \
        -Dopenmp=disabled -Dinstruction_sets=baseline -Dc_args=-DGD_SCALAR
}

test_without_openmp() {
    cd sdist
    export PYTHONPATH="$work/plain"
    .venv/bin/python -c 'import gdsurv; gdsurv.show_config()' | grep -x 'OpenMP: *no'
    .venv/bin/pytest --quiet "${kernel_tests[@]}"
}
