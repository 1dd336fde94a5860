name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    # .ci/run installs its servers with apt-get, so it needs Debian and root.
    container:
      image: node:20-bookworm
      # Some tests kill processes and wait for them to disappear, so orphans must be reaped.
      options: --init
    steps:
      - uses: actions/checkout@v4
        with:
          # Some checks build earlier releases from the history.
          fetch-depth: 0
          persist-credentials: false
      - name: Let git use the checkout, which belongs to the runner's user
        run: git config --global --add safe.directory '*'
      - name: Install the npm version that the checks are written for
        run: npm install --global npm@11
      - run: .ci/run
