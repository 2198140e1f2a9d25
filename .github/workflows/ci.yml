name: CI
on:
  push: {branches: [main]}
  pull_request:
permissions: {contents: read}
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container: python:3.11-bookworm  # Ubuntu's own chromium is a snap
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
