# Runs .ci/run, which is the whole of CI. docs/contributing.md lists its steps.
name: CI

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
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    container:
      image: python:3.11-bookworm # .ci/run installs Debian's Java and Chromium, which needs root
      options: --init --shm-size=1g # the tests kill processes, which an init must reap, and Chromium needs the memory
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # a test installs the package from this repository's git URL
          persist-credentials: false
      - run: git config --global --add safe.directory '*' # the checkout belongs to the runner's user, not to root
      - run: .ci/run
