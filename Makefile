TOOLS := target/tools
IMAGE ?= gitlab-keys-operator:0.1.0
CONTAINER_TOOL ?= docker
# Most end-to-end tests wait more than they work.
TEST_THREADS ?= 6
GO_MODULES := tests/control-plane tests/judge
# What `make test-upgrade` upgrades from.
RELEASED_COMMIT := 6c4996309632aadfb2ec32d1e5351df749ed3afe
export CGO_ENABLED := 0

.PHONY: demo test test-upgrade lint tools packages bench bench-ansible crds image audit

## Shows the operator at work on a local control plane and a simulated GitLab.
demo: $(TOOLS)/control-plane
	@echo "Building the operator: about 5 minutes the first time on two cores, seconds after that."
	@cargo build --quiet --locked --bins --examples
	@"$${CARGO_TARGET_DIR:-target}/debug/examples/demo"

## Every linter, and every test that needs no git history.
test: lint tools
	rm -rf target/tmp
	cargo test --locked -- --test-threads $(TEST_THREADS) --skip crashes:: --skip upgrade::
	@# By itself, since it keeps every core busy and other tests have deadlines.
	cargo test --locked --test e2e crashes::

## Lets today's binary take over from the released one, which it builds from git history.
test-upgrade: $(TOOLS)/control-plane
	@# First, so that the released build finds its dependencies built.
	cargo test --locked --test e2e --no-run
	tests/build-released $(RELEASED_COMMIT) target/released
	cargo test --locked --test e2e upgrade::

lint: packages tools
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	test -z "$$(gofmt -l $(GO_MODULES))"
	for module in $(GO_MODULES); do go -C $$module vet -trimpath . || exit 1; done
	shellcheck .ci/run tests/build-released tests/install-packages tests/control-plane/build
	luacheck --quiet deploy/argocd/health.lua
	$(TOOLS)/helm lint --strict --quiet deploy/chart
	$(TOOLS)/judge dockerfile < deploy/Dockerfile

packages:
	@tests/install-packages

tools: $(TOOLS)/control-plane $(TOOLS)/judge

$(TOOLS)/control-plane: $(wildcard tests/control-plane/*)
	@echo "Building etcd, kube-apiserver, kubectl and helm: about 10 minutes the first time on two cores, seconds after that."
	@tests/control-plane/build $(TOOLS)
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

## Writes crds/ from the types in src/api.
crds:
	cargo run --quiet --locked -- crds > target/crds.yaml
	mv target/crds.yaml crds/gitlabkeys.dev.yaml

image:
	$(CONTAINER_TOOL) build --file deploy/Dockerfile --tag $(IMAGE) .

## Checks the licences and sources of all dependencies.
audit:
	cargo deny --version >/dev/null 2>&1 || cargo install --locked cargo-deny
	cargo deny check licenses sources bans
