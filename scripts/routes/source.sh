# The second route of build-firedrake: PETSc from source, on the libraries of Debian or Ubuntu.

petsc_version=3.26.0 # the release that this Firedrake requires
system_packages=(
    build-essential cmake gfortran ninja-build patchelf pkg-config python3-dev python3-venv
    libhdf5-openmpi-dev libmumps-dev libopenblas-dev libopenmpi-dev libptscotch-dev
    libscalapack-openmpi-dev libscotch-dev libsuitesparse-dev openmpi-bin zlib1g-dev
)

install_system_packages() {
    local package missing=() as_root=()
    for package in "${system_packages[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if (($(id -u) != 0)); then
        command -v sudo >/dev/null ||
            fail "There is no sudo here. Run this as root, then try again:" \
                "    apt-get update && apt-get install ${missing[*]}"
        echo "      sudo is needed for apt-get alone, to install: ${missing[*]}"
        as_root=(sudo)
    fi
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends "${missing[@]}" >>"$log"
}

build_environment() {
    python3 -m venv "$prefix"
    pip_install --upgrade pip setuptools
    pip_install cython numpy pkgconfig pybind11 wheel
}

build_petsc() {
    local jobs lib
    jobs=$(env -u OMP_NUM_THREADS nproc) # nproc obeys OMP_NUM_THREADS
    lib=/usr/lib/$(gcc -print-multiarch)
    # PETSc's setup.py splits this string and joins it again for a shell: hence the inner quotes.
    export PETSC_CONFIGURE_OPTIONS="
        --with-fortran-bindings=0 --with-x=0 --with-make-np=$jobs --with-make-load=$((4 * jobs))
        COPTFLAGS=\"'-O2 -march=native'\" CXXOPTFLAGS=-O1 FOPTFLAGS=-O2
        --with-zlib --with-suitesparse --with-mumps --with-scalapack-lib=-lscalapack-openmpi
        --with-hdf5-include=/usr/include/hdf5/openmpi
        --with-hdf5-lib=\"'-L$lib/hdf5/openmpi -lhdf5_hl -lhdf5'\"
        --with-ptscotch-include=/usr/include/scotch
        --with-ptscotch-lib=\"'-lptesmumps -lptscotch -lptscotcherr -lesmumps -lscotch -lscotcherr'\""
    compile "petsc==$petsc_version"
}

build_petsc4py() { CFLAGS="-O1 -g0" compile "petsc4py==$petsc_version"; }

build_bindings() {
    pip_install mpi4py
    CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi CFLAGS="-O1 -g0" \
        pip_install --no-cache-dir --no-binary h5py h5py
}

build_from_source() {
    prefix=$venv
    command -v apt-get >/dev/null || cannot_build "the build from source needs Debian or Ubuntu"
    echo "Building from source, which takes about 15 minutes on two cores."
    echo "[1/7] System packages: about 1 minute"
    install_system_packages
    python3 -c "import sys; sys.exit(sys.version_info < (3, 11))" ||
        cannot_build "python3 is older than 3.11"
    export VIRTUAL_ENV=$prefix PATH=$prefix/bin:$PATH
    stage environment "[2/7] Python environment" "20 seconds"
    stage petsc "[3/7] PETSc" "7 minutes"
    stage petsc4py "[4/7] petsc4py" "3 minutes"
    stage bindings "[5/7] mpi4py and h5py" "1 minute"
    stage libraries "[6/7] Other libraries" "1 minute"
    stage firedrake "[7/7] Firedrake" "1 minute"
}
