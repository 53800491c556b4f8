stages: [test, image, chart]

.with-toolchains:
  image: golang:1.26-bookworm
  variables:
    CARGO_HOME: $CI_PROJECT_DIR/.cache/cargo
    GOCACHE: $CI_PROJECT_DIR/.cache/go-build
    GOMODCACHE: $CI_PROJECT_DIR/.cache/go-modules
  before_script:
    - curl --proto =https --fail --silent --show-error https://sh.rustup.rs | sh -s -- -y --profile minimal --default-toolchain 1.95
    - export PATH="$CARGO_HOME/bin:$PATH"
  cache:
    key: $CI_JOB_NAME
    paths: [.cache, target]

.on-a-version-tag:
  rules:
    - if: $CI_COMMIT_TAG =~ /^v?[0-9]+\.[0-9]+\.[0-9]+/

# It needs a privileged runner, since it runs a Kubernetes node.
test:
  extends: .with-toolchains
  timeout: 90m
  variables:
    # The upgrade test builds the released commits from history.
    GIT_DEPTH: "0"
  script:
    # With cgroup v2, the container's root cgroup must be empty before it can pass controllers to the node.
    - |
      if [ -e /sys/fs/cgroup/cgroup.type ]; then
        mkdir /sys/fs/cgroup/job
        xargs -n 1 < /sys/fs/cgroup/cgroup.procs > /sys/fs/cgroup/job/cgroup.procs || true
      fi
    - .ci/run

audit:
  extends: .with-toolchains
  script:
    - make audit

publish-image:
  extends: .on-a-version-tag
  stage: image
  image: docker:28
  services: ["docker:28-dind"]
  variables:
    DOCKER_TLS_CERTDIR: /certs
  timeout: 90m
  script:
    - VERSION="${CI_COMMIT_TAG#v}"
    - grep -qx "version = \"$VERSION\"" Cargo.toml || { echo "The tag must be the version in Cargo.toml."; exit 1; }
    - echo "$CI_REGISTRY_PASSWORD" | docker login --username "$CI_REGISTRY_USER" --password-stdin "$CI_REGISTRY"
    # A builder cannot take its TLS settings from the environment, but it can from a context.
    - docker context create service
    - docker buildx create --use service
    - >-
      docker buildx build --file deploy/Dockerfile --platform linux/amd64,linux/arm64 --provenance=false
      --build-arg VERSION="$VERSION" --build-arg COMMIT="$CI_COMMIT_SHA" --build-arg SOURCE="$CI_PROJECT_URL"
      --tag "$CI_REGISTRY_IMAGE:$VERSION" --push .

publish-chart:
  extends: .on-a-version-tag
  stage: chart
  image:
    name: alpine/helm:3.19.0
    entrypoint: [""]
  script:
    - VERSION="${CI_COMMIT_TAG#v}"
    - deploy/package-chart "$CI_REGISTRY_IMAGE" "$VERSION" .
    - echo "$CI_REGISTRY_PASSWORD" | helm registry login --username "$CI_REGISTRY_USER" --password-stdin "$CI_REGISTRY"
    - helm push "gitlab-keys-operator-$VERSION.tgz" "oci://$CI_REGISTRY_IMAGE/charts"
