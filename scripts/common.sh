# shellcheck shell=bash disable=SC2034
# What the scripts share: installing Debian packages, and building.

BUILD_PACKAGES=(gcc libc6-dev cmake ninja-build pkgconf fuse3 libfuse3-dev libpmem-dev libxxhash-dev)
PACKAGING_PACKAGES=(dpkg-dev)
BENCH_PACKAGES=(python3 g++ gnuplot-nox libboost-dev
    libpmemobj-dev liblmdb-dev libdb-dev bindfs fio strace e2fsprogs mount)
TEST_PACKAGES=(xfsprogs g++ make python3-pytest python3-pytest-timeout python3-pytest-xdist
    python3-hypothesis python3-numpy attr rsync stress-ng clang libclang-rt-dev xz-utils time
    python3-dev python3-pip python3-setuptools python3-wheel python3-venv
    git sqlite3 python3-lmdb memcached
    mandoc "${PACKAGING_PACKAGES[@]}" "${BENCH_PACKAGES[@]}")
LINT_PACKAGES=(clang-format clang-tidy flake8 mypy shellcheck git
    python3-dev python3-numpy python3-typeshed)

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs those of the packages that are missing.
need_packages() {
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian; going on as if these were installed: $*" >&2
        return
    fi
    local package missing=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status} ' "$package" 2>/dev/null) =~ (^| )installed ]] ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "Installing ${missing[*]}"
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        "${missing[@]}" >/dev/null
}

# usage: build DIRECTORY [CMAKE_OPTION...], from the root of the tree. Silent unless it fails.
build() {
    local output
    if ! output=$(cmake -S . -B "$1" -G Ninja "${@:2}" 2>&1 && cmake --build "$1" 2>&1); then
        echo "$output" >&2
        return 1
    fi
}

# usage: build_tests NAME SANITIZERS. Builds build/NAME, with the benchmarks if it is not sanitized.
build_tests() {
    local bench=ON
    [ -z "$2" ] || bench=OFF
    build "build/$1" -DNVHEAP_TESTS=ON -DNVHEAP_WERROR=ON -DNVHEAP_BENCH=$bench \
        -DNVHEAP_SANITIZE="$2"
}

need_devices() {
    local device
    for device in "$@"; do
        if [ ! -c "$device" ]; then
            echo "$device is missing. Load its kernel module, or pass it to the container." >&2
            return 1
        fi
    done
}
