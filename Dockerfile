FROM rust:1.95.0-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --release --locked --package hothouse && cp target/release/hothouse /hothouse

FROM debian:12.11-slim
# The certificates are for stores that speak HTTPS, and curl is for the health check.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --create-home --home-dir /var/lib/hothouse hothouse
COPY --from=build /hothouse /usr/local/bin/hothouse
COPY config /etc/hothouse
USER 10001:10001
WORKDIR /var/lib/hothouse
EXPOSE 8123 9000 9006
HEALTHCHECK --interval=5s --timeout=3s --start-period=30s \
    CMD ["curl", "--fail", "--silent", "--noproxy", "*", "http://127.0.0.1:8123/ping"]
ENTRYPOINT ["hothouse"]
CMD ["server", "--config-file", "/etc/hothouse/docker/config.yaml"]
