default:
  image: golang:1.26-bookworm
  before_script:
    - curl --proto =https --fail --silent --show-error https://sh.rustup.rs | sh -s -- -y --profile minimal --default-toolchain 1.95
    - export PATH="$CARGO_HOME/bin:$PATH"
  cache:
    key: $CI_JOB_NAME
    paths: [.cache, target]

variables:
  CARGO_HOME: $CI_PROJECT_DIR/.cache/cargo
  GOCACHE: $CI_PROJECT_DIR/.cache/go-build
  GOMODCACHE: $CI_PROJECT_DIR/.cache/go-modules

test:
  timeout: 90m
  variables:
    # The upgrade test builds the released commit from history.
    GIT_DEPTH: "0"
  script:
    - .ci/run

audit:
  script:
    - make audit
