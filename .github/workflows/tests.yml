name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  systems:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    env:
      PYTHONUTF8: "1"
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - if: runner.os == 'macOS'
        run: brew install libomp
      - run: python -m pip install --editable ".[fno,formats,notebook,test]"
      - run: evoxels-nn doctor
      - run: evoxels-nn demo --out runs/demo
      # This is `make test`, which cannot set up its venv on Windows.
      - run: >-
          python -m pytest -q -n 2 --dist worksteal
          -m "not slow and not devices and not pretend_gpu and not compiles"

  torch:
    strategy:
      fail-fast: false
      matrix:
        version: [oldest, "2.9", "2.10", "2.11", "2.12", "2.13", "2.14", "2.15", "2.16", latest]
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Make room for two CUDA builds of torch
        run: sudo rm -rf /usr/local/lib/android /usr/share/dotnet
      - run: make samples
      - run: make test-versions VERSIONS=${{ matrix.version }}

  slow:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: sudo make other-compilers
      - run: make samples lint docs test test-slow test-devices
