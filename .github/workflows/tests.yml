name: Tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.system }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        system: [windows-latest, macos-latest, ubuntu-latest]
        python: ["3.11", "3.12", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: setup.cfg
      - name: Install from wheels alone, and run the demo
        run: python tasks.py demo
      - name: Check that the demo's first run found a saving
        shell: python
        run: |
          import json
          with open("hydro-opt-out/result.json", "rb") as file:
              cost = json.load(file)["cost"]
          assert cost < 230, cost
      - name: Run the linters, and the tests on processes and files
        if: runner.os != 'Linux'
        run: python tasks.py test -m platform
      - name: Run the linters and all tests
        if: runner.os == 'Linux'
        run: python tasks.py test
