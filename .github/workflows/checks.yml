name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    container: firedrakeproject/firedrake-vanilla-default:2026.10.0
    env:
      PIP_BREAK_SYSTEM_PACKAGES: "1" # the image has no virtual environment
    steps:
      - uses: actions/checkout@v4
      - name: Lint, build the manual, check the wheel and test
        run: .ci/run

  image:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: docker build -f docker/Dockerfile -t firedrake-biot .
      - name: Run a demo in the image
        run: |
          docker run -v "$PWD/out:/out" firedrake-biot footing --small -biot_ksp_monitor
          test -s out/footing.png
