TOOLS := target/tools
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
COMMIT ?= $(shell git describe --always --dirty --abbrev=12 --exclude '*' 2>/dev/null)
IMAGE ?= gitlab-keys-operator:$(VERSION)
ARCH ?= $(if $(filter aarch64 arm64,$(shell uname -m)),arm64,amd64)
CONTAINER_TOOL ?= $(if $(shell docker info >/dev/null 2>&1 || ! command -v podman >/dev/null || echo podman),podman,docker)
BUILD_IMAGE = $(CONTAINER_TOOL) build --file deploy/Dockerfile --platform linux/$(ARCH) --tag $(IMAGE) \
	--build-arg VERSION=$(VERSION) --build-arg COMMIT=$(COMMIT) --build-arg SOURCE=$(SOURCE)
# Most end-to-end tests wait more than they work.
TEST_THREADS ?= 6
GO_MODULES := tests/control-plane tests/judge
# What `make test-upgrade` upgrades from.
RELEASED_COMMITS := 6c4996309632aadfb2ec32d1e5351df749ed3afe f9603355235341cc6cc28a3272b5c2a51c27fbd5
NODE_PROGRAMS := kubelet kube-scheduler kube-proxy
export CGO_ENABLED := 0

.PHONY: demo test test-upgrade test-install test-image lint tools packages bench bench-ansible crds image image-from-host audit

## Shows the operator at work on a local control plane and a simulated GitLab.
demo: $(TOOLS)/control-plane
	@echo "Building the operator: about 5 minutes the first time on two cores, seconds after that."
	@cargo build --quiet --locked --bins --examples
	@"$${CARGO_TARGET_DIR:-target}/debug/examples/demo"

## Every linter, and every test that needs neither git history nor a container.
test: lint tools
	rm -rf target/tmp
	cargo test --locked -- --test-threads $(TEST_THREADS) --skip crashes:: --skip upgrade:: --skip install::sources:: --skip image::
	@# By itself, since it keeps every core busy and other tests have deadlines.
	cargo test --locked --test e2e crashes:: -- --test-threads 1

## Lets today's binary take over from each released one, which it builds from git history.
test-upgrade: $(TOOLS)/control-plane
	@# First, so that the released builds find their dependencies built.
	cargo test --locked --test e2e --no-run
	for commit in $(RELEASED_COMMITS); do tests/build-released $$commit target/released/$$(printf %.7s $$commit) || exit 1; done
	cargo test --locked --test e2e upgrade::

## Installs the binary from the crate's package and from a git URL, and has each add a key.
test-install: $(TOOLS)/control-plane
	@# First, so that the installations find their dependencies built.
	cargo test --locked --test e2e --no-run
	tests/install-from-sources target/installed
	cargo test --locked --test e2e install::sources::

## Builds the image, and runs it in pods on a one-node cluster. Needs root or sudo.
test-image: tools $(TOOLS)/kubelet
	@tests/install-packages podman:podman runc:runc containerd:containerd /usr/lib/cni/bridge:containernetworking-plugins \
		iptables:iptables ip:iproute2
	$(MAKE) image-from-host CONTAINER_TOOL=tests/podman IMAGE=localhost/gitlab-keys-operator:test
	mkdir -p target/node
	tests/podman save localhost/gitlab-keys-operator:test > target/node/operator.tar
	tests/node/pack-images target/node
	IMAGE_COMMIT=$(COMMIT) cargo test --locked --config "target.'cfg(unix)'.runner = 'tests/node/run-tests'" --test e2e image::$(ONLY)

lint: packages tools
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	test -z "$$(gofmt -l $(GO_MODULES))"
	for module in $(GO_MODULES); do go -C $$module vet -trimpath . || exit 1; done
	shellcheck .ci/run tests/build-released tests/install-packages tests/control-plane/build tests/podman \
		tests/install-from-sources $(addprefix tests/node/,run-tests isolate init start pack-images) \
		deploy/image/* deploy/package-chart
	luacheck --quiet deploy/argocd/health.lua
	$(TOOLS)/helm lint --strict --quiet deploy/chart
	$(TOOLS)/judge dockerfile < deploy/Dockerfile

packages:
	@tests/install-packages

tools: $(TOOLS)/control-plane $(TOOLS)/judge

$(TOOLS)/control-plane: $(wildcard tests/control-plane/*)
	@echo "Building etcd, kube-apiserver, kubectl and helm: about 10 minutes the first time on two cores, seconds after that."
	@tests/control-plane/build $(TOOLS) . k8s.io/kubernetes/cmd/kubectl helm.sh/helm/v4/cmd/helm
	@touch $@

$(TOOLS)/kubelet: $(wildcard tests/control-plane/*)
	tests/control-plane/build $(TOOLS) $(addprefix k8s.io/kubernetes/cmd/,$(NODE_PROGRAMS))
	@touch $@

$(TOOLS)/judge: $(wildcard tests/judge/*)
	go -C tests/judge build -trimpath -o $(abspath $@) .
	@touch $@

## Measures the release binary against its targets, and fails on a miss.
bench: $(TOOLS)/control-plane
	cargo bench --locked --bench scale -- $(ONLY)

## Runs Ansible's GitLab module beside the operator. Needs Python.
bench-ansible: $(TOOLS)/control-plane
	python3 -m venv target/ansible
	target/ansible/bin/pip install --quiet ansible python-gitlab
	cargo bench --locked --bench scale -- ansible

## Writes crds/, and the chart's copy, from the types in src/api.
crds:
	cargo run --quiet --locked -- crds > target/crds.yaml
	cp target/crds.yaml deploy/chart/crds.yaml
	mv target/crds.yaml crds/gitlabkeys.dev.yaml

## Builds the image with nothing but Docker or Podman.
image:
	$(BUILD_IMAGE) .

## Builds the same image with this machine's Rust, and pulls no other image. Needs Debian 12 or later.
image-from-host:
	GITLAB_KEYS_COMMIT=$(COMMIT) deploy/image/make-root $(ARCH) target/image/out/root
	$(BUILD_IMAGE) --build-context build=target/image target/image

## Checks the licences and sources of all dependencies.
audit:
	cargo deny --version >/dev/null 2>&1 || cargo install --locked cargo-deny
	cargo deny check licenses sources bans
