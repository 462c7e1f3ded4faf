name: test
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: make lint
      - run: make test
      - run: make docs
  long-suite:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: make test-all
  real-scalars:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - run: make test-real
  lowest-versions:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - run: make test-lowest
  conda:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    defaults:
      run:
        shell: bash -el {0}
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          environment-file: environment.yml
      - run: pip install --no-deps .
      - run: nls-fem init first && timeout 600 mpiexec -n 2 nls-fem run first/case.toml
  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      matrix:
        target: [debian, official]
    steps:
      - uses: actions/checkout@v4
      - run: docker build -f docker/Dockerfile --target ${{ matrix.target }} -t nls-fem .
      - run: >
          mkdir case && docker run --rm --user "$(id -u):$(id -g)" --shm-size 1g -v "$PWD/case:/case"
          nls-fem sh -c 'nls-fem init . && timeout 600 mpiexec -n 2 nls-fem run case.toml'
