# From the root of the checkout: docker build -f docker/Dockerfile -t firedrake-biot .
ARG BASE=firedrakeproject/firedrake-vanilla-default:2026.10.0
FROM ${BASE}

# Firedrake's image keeps its packages in the system's Python, and runs as root.
ENV PIP_BREAK_SYSTEM_PACKAGES=1 PIP_NO_CACHE_DIR=1 PIP_ROOT_USER_ACTION=ignore \
    OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MPLBACKEND=agg PYTHONUNBUFFERED=1

WORKDIR /opt/firedrake-biot
COPY setup.cfg ./
COPY scripts/install_requirements.py scripts/
RUN python3 scripts/install_requirements.py

COPY LICENSE README.md pyproject.toml ./
COPY firedrake_biot firedrake_biot
RUN python3 -m pip install --no-deps . && rm -r build firedrake_biot firedrake_biot.egg-info

COPY demos demos
COPY docker/entrypoint docker/

# No demo is run here: its compiled kernels would suit only the processor that built the image.
WORKDIR /out
ENTRYPOINT ["/opt/firedrake-biot/docker/entrypoint"]
CMD []
