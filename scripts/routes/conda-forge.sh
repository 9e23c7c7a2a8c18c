# The first route of build-firedrake: on conda-forge's PETSc, MPI and compilers. It needs no root.

specification=$scripts/../environment.yml

create_with() {
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true "$1" env create --prefix "$prefix" --file "$specification"
}

create_with_rattler() {
    local installer=$folder/installer
    # Debian's Python can lack ensurepip, and still have a pip.
    python3 -m venv --clear "$installer" ||
        python3 -m venv --clear --without-pip --system-site-packages "$installer" || return
    "$installer/bin/python" -m pip install py-rattler==0.28.0 "PyYAML>=6,<7" &&
        "$installer/bin/python" "$scripts/create_environment.py" \
            "$specification" "$prefix" "$folder/downloads" &&
        rm -rf "$installer" "$folder/downloads"
}

write_activate() {
    printf 'export PATH=%q:$PATH\n' "$prefix/bin"
    cat <<'END'
# A package that was installed with --user may be built against another MPI.
export PYTHONNOUSERSITE=1
# Firedrake optimises its kernels only for a compiler that it knows, and it goes by the name.
export OMPI_CC=gcc OMPI_CXX=g++
# All ranks are on this machine, unless you say otherwise.
export OMPI_MCA_btl=${OMPI_MCA_btl:-self,sm}
END
}

# Try each installer in turn. The status says whether one of them made the environment.
create_conda_environment() {
    local installer create title="[1/4] PETSc, MPI and compilers"
    prefix=$conda_prefix
    if is_done packages; then
        echo "$title: done already"
        return
    fi
    for installer in micromamba mamba conda py-rattler; do
        if [[ $installer == py-rattler ]]; then
            create=(create_with_rattler)
        elif command -v "$installer" >/dev/null; then
            create=(create_with "$installer")
        else
            continue
        fi
        echo "$title, with $installer: about 2 minutes"
        rm -rf "$prefix" # no installer can finish a half-made environment
        if "${create[@]}" </dev/null >>"$log" 2>&1 && [[ -x $prefix/bin/python ]]; then
            write_activate >"$prefix/bin/activate" && mark_done packages
            return
        fi
        tail -n 5 "$log" >&2
        echo "$installer could not create the environment; the whole log is $log." >&2
    done
    rm -rf "$prefix"
    return 1
}

# conda-forge's own h5py is built against another HDF5 than its PETSc.
build_h5py() {
    CC=mpicc HDF5_MPI=ON HDF5_DIR=$prefix CFLAGS="-O1 -g0" compile --no-binary h5py h5py
}

build_on_conda_forge() {
    source "$prefix/bin/activate"
    # Another active environment may have set these, to its own compilers and libraries.
    unset CC CXX FC CFLAGS CXXFLAGS FFLAGS CPPFLAGS LDFLAGS CMAKE_ARGS CMAKE_PREFIX_PATH
    export CONDA_PREFIX=$prefix
    stage h5py "[2/4] h5py" "1 minute"
    stage libraries "[3/4] Other libraries" "1 minute"
    stage firedrake "[4/4] Firedrake" "2 minutes"
}
