# From the top of the repository: docker build -f deploy/Dockerfile -t tsig-proxy:0.2.0 .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
COPY src src
RUN cargo build --release --locked

FROM debian:bookworm-slim
# Debian's mirrors keep only the latest version of a package, so none can be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates libgssapi-krb5-2 \
 && rm -rf /var/lib/apt/lists/* \
 && install -d -o 65532 -g 65532 /var/lib/tsig-proxy
COPY --from=build /build/target/release/tsig-proxy /usr/local/bin/
USER 65532:65532
EXPOSE 5300/udp 5300/tcp 9530/tcp
ENTRYPOINT ["tsig-proxy"]
CMD ["run"]
