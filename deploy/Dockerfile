# Built from the repository's root, by `make image`.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin gitlab-keys-operator

# The C library and CA roots, with no shell and no package manager.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /source/target/release/gitlab-keys-operator /gitlab-keys-operator
USER 65532:65532
ENTRYPOINT ["/gitlab-keys-operator"]
CMD ["run"]
