# The kernels use numba's internals, so a new numba is tried before users get it.
name: pre-releases

on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  numerics:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - run: python -m pip install --editable ".[test]"
      - run: python -m pip install --pre --upgrade numba llvmlite numpy scipy tifffile openreadout
      - run: python -m pip list
      - run: python -m pytest --numprocesses 2 --dist loadfile --no-xvfb tests/patches tests/io tests/released
