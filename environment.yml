# What Firedrake is built on. `make` creates this, and adds Firedrake: see docs/install.md.
name: firedrake-biot
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  # The release that Firedrake 2026.10 requires. It brings MUMPS, HDF5 and SuiteSparse.
  - petsc=3.26.0=real*
  - petsc4py=3.26.0
  - openmpi=5
  - mpi4py=4
  - numpy=2.5 # mypy reads its annotations, which change with each release
  - scipy=1.18
  # Firedrake compiles as it runs. With GCC 15 it lowers -O3 to -O2.
  - gcc=14
  - gxx=14
  - gfortran=14
  # These build h5py, libsupermesh and Firedrake.
  - cmake
  - cython=3
  - ninja
  - pip
  - pkg-config
  - pkgconfig
  - pybind11=3
  - setuptools
  - wheel
