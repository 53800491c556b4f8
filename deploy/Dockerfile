# Built from the repository's root, by `make image`.
ARG BUILDER=docker.io/library/rust:1.95-bookworm

# It runs on the builder's own platform and cross-compiles, so no emulator is needed.
FROM --platform=$BUILDPLATFORM $BUILDER AS build
ARG TARGETARCH
WORKDIR /source
COPY deploy/image/ deploy/image/
RUN deploy/image/install-toolchain "$TARGETARCH"
COPY . .
ARG COMMIT
RUN GITLAB_KEYS_COMMIT="$COMMIT" deploy/image/make-root "$TARGETARCH" /out/root

# `make image-from-host` gives a folder as the context called build, and then the stage above is not run.
FROM scratch
ARG COMMIT
ARG VERSION
ARG SOURCE
LABEL org.opencontainers.image.title="gitlab-keys-operator" \
      org.opencontainers.image.description="Manages GitLab users' SSH and GPG keys from Kubernetes" \
      org.opencontainers.image.licenses="Apache-2.0" \
      org.opencontainers.image.version="$VERSION" \
      org.opencontainers.image.revision="$COMMIT" \
      org.opencontainers.image.source="$SOURCE"
COPY --from=build /out/root/ /
USER 65532:65532
ENTRYPOINT ["/gitlab-keys-operator"]
CMD ["run"]
